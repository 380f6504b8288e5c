"""Gramians: how well each direction is observed, and how much noise it collects."""

from typing import Any

import numpy as np

from dalib.core.inputs import Matrix, as_count, as_positive
from dalib.core.matrix_algebra import symmetrize
from dalib.core.model import StateSpaceModel, stack_lengths
from dalib.systems.discretization import exact_step
from dalib.systems.lyapunov import lyapunov
from dalib.systems.model import (
    LinearModel,
    constant_matrices,
    is_continuous,
    weighted_transpose,
)
from dalib.systems.modes import modes_of


def observability_gramian(model: LinearModel, horizon: float) -> Matrix:
    """The information about x₀ in the observations up to ``horizon``, if there is no model error.

    It is the sum over k = 1, ..., horizon of (H Mᵏ)ᵀ R⁻¹ (H Mᵏ), or the like integral. Its
    inverse is the error covariance of the least-squares estimate of x₀.

    Parameters
    ----------
    model : StateSpaceModel or ContinuousModel
        Linear, with an invertible R. Its matrices may be given per step.
    horizon : number
        Steps, or time for a continuous model. ``np.inf`` needs constant dynamics that decay.

    Examples
    --------
    >>> import dalib as da
    >>> observability_gramian(da.models.constant_velocity(dimensions=1), 3)
    array([[ 3.,  6.],
           [ 6., 14.]])
    """
    name = "observability_gramian"
    if is_continuous(model, name) or _is_infinite(horizon):
        M, H, _, R = constant_matrices(model, name, ("dynamics", "observation", "R"))
        seen = H if is_continuous(model, name) else H @ M
        return _accumulate(model, M.T, weighted_transpose(seen, R, name) @ seen, horizon)
    assert isinstance(model, StateSpaceModel)
    total, carried = np.zeros((model.n, model.n)), np.eye(model.n)
    with np.errstate(over="ignore", invalid="ignore"):
        for k in _rows(model, horizon):
            M, H, _, R = model.matrices(k)
            carried = M @ carried
            total += weighted_transpose(H @ carried, R, name) @ H @ carried
    return _finite(total, horizon)


def controllability_gramian(model: LinearModel, horizon: float) -> Matrix:
    """The covariance that model error builds up by ``horizon``, from a state known exactly.

    It is the sum over j = 0, ..., horizon - 1 of Mʲ Q (Mʲ)ᵀ, or the like integral. For an
    infinite horizon it is the model's climatological covariance.

    Parameters
    ----------
    model : StateSpaceModel or ContinuousModel
        Linear. Its matrices may be given per step.
    horizon : number
        Steps, or time for a continuous model. ``np.inf`` needs constant dynamics that decay.

    Examples
    --------
    >>> import dalib as da
    >>> controllability_gramian(da.models.random_walk(Q=3).replace(dynamics=0.5), np.inf)
    array([[4.]])
    """
    name = "controllability_gramian"
    if is_continuous(model, name) or _is_infinite(horizon):
        M, _, Q, _ = constant_matrices(model, name, ("dynamics", "Q"))
        return _accumulate(model, M, Q, horizon)
    assert isinstance(model, StateSpaceModel)
    total = np.zeros((model.n, model.n))
    with np.errstate(over="ignore", invalid="ignore"):
        for k in _rows(model, horizon):
            M, _, Q, _ = model.matrices(k)
            total = M @ total @ M.T + Q
    return _finite(total, horizon)


def _is_infinite(horizon: Any) -> bool:
    return isinstance(horizon, float) and horizon == np.inf


def _accumulate(model: LinearModel, A: Matrix, source: Matrix, horizon: float) -> Matrix:
    if not _is_infinite(horizon):
        return exact_step(A, symmetrize(source), as_positive(horizon, "horizon", zero=True))[1]
    continuous = not isinstance(model, StateSpaceModel)
    modes = modes_of(A, continuous)
    if (modes.fates >= 0).any():
        raise ValueError(
            f"horizon is infinite, but the dynamics have the {modes.lasting()}; expected every "
            "mode to decay, or a finite horizon"
        )
    return lyapunov(A, source, continuous)


def _rows(model: StateSpaceModel, horizon: Any) -> range:
    steps = as_count(horizon, "horizon", least=0)
    for name, length in stack_lengths(model).items():
        if steps > length:
            raise ValueError(f"horizon is {steps}, but {name} has only {length} steps")
    return range(steps)


def _finite(total: Matrix, horizon: float) -> Matrix:
    if not np.isfinite(total).all():
        raise ValueError(f"the state grows beyond the range of floats within {horizon} steps")
    return symmetrize(total)
