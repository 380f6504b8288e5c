"""The statistics of a long run, as a first model of B."""

from collections.abc import Sequence
from functools import partial

from numpy.typing import ArrayLike

from dalib.core.ensemble import Ensemble, as_members
from dalib.core.gaussian import Gaussian, computed_gaussian
from dalib.core.inputs import Matrix, Seed, as_count
from dalib.core.interruptions import then
from dalib.core.matrix_algebra import symmetrize
from dalib.core.memory import require_memory
from dalib.core.model import StateSpaceModel
from dalib.core.simulation import simulate


def climatology(
    source: StateSpaceModel | ArrayLike,
    *,
    steps: int | None = None,
    burn_in: int = 0,
    rng: Seed = None,
) -> Gaussian:
    """The mean and covariance of a free run of a model, or of states that you have.

    A forecast is much better than a random state of the climate, so as B the covariance is usually
    scaled down: ``B=0.02 * climate.cov``. It is an n × n matrix; for a large state give
    ``B=Ensemble(states)`` or a `GridCovariance` instead.

    Parameters
    ----------
    source : StateSpaceModel or (N, n)
        A model is run from a draw of its prior, with its model noise. The angles of its dynamics
        are measured from their mean direction.
    steps : int
        The length of a model's run, ``burn_in`` included.
    burn_in : int
        The number of states to discard at the start.
    rng : seed or numpy.random.Generator

    Examples
    --------
    >>> climate = climatology([[0, 1], [2, 1], [4, 4]])
    >>> climate.mean, climate.cov
    (array([2., 2.]), array([[4., 3.],
           [3., 3.]]))
    """
    burn_in = as_count(burn_in, "burn_in", least=0)
    if isinstance(source, StateSpaceModel):
        _require_matrix(source.n)
        length = as_count(steps, "steps", least=burn_in + 2)
        run = partial(simulate, source, length, rng=rng)
        return then(run, lambda twin: _moments(twin[0][burn_in:], source.dynamics.angles))
    if steps is not None:
        raise ValueError("steps is the length of a model's run, but source holds states")
    states = as_members(source, "source")
    if burn_in > len(states) - 2:
        raise ValueError(f"burn_in is {burn_in}; expected two of the {len(states)} states left")
    _require_matrix(states.shape[1])
    return _moments(states[burn_in:], ())


def _moments(states: Matrix, angles: Sequence[int]) -> Gaussian:
    climate = Ensemble(states, angles=angles)
    return computed_gaussian(climate.mean, symmetrize(climate.cov))


def _require_matrix(n: int) -> None:
    require_memory([(n, n)] * 3, "give B as an Ensemble of states, or as a GridCovariance")
