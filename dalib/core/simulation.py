"""Synthetic truth and observations for twin experiments."""

import numpy as np
from numpy.typing import ArrayLike

from dalib.core.cycle import cycle
from dalib.core.inputs import Array, Seed, Vector, as_count, as_generator, as_vector
from dalib.core.model import StateSpaceModel, as_model, require_steps
from dalib.core.problem import require_defined


def simulate(
    model: StateSpaceModel,
    steps: int,
    *,
    start: ArrayLike | None = None,
    rng: Seed = None,
    progress: bool = False,
) -> tuple[Array, Array]:
    """Draw a true trajectory and its observations from a model.

    With one seed, a longer run extends a shorter one, and the truth does not depend on how it is
    observed.

    Parameters
    ----------
    model : StateSpaceModel
    steps : int
        The number of rows, T.
    start : (n,), optional
        The true x₀. By default it is drawn from the prior.
    rng : seed or numpy.random.Generator
    progress : bool
        Show a progress bar.

    Returns
    -------
    truth : (T, n)
        Row k is the state after k + 1 steps.
    y : (T, p)

    Examples
    --------
    >>> import dalib as da
    >>> doubling = da.StateSpaceModel(2, 1, Q=0, R=1, prior=da.Gaussian(1, 0))
    >>> truth, y = da.simulate(doubling, steps=3, rng=0)
    >>> truth.ravel()
    array([2., 4., 8.])
    """
    steps = as_count(steps, "steps")
    require_steps(as_model(model), steps, f"steps is {steps}")
    require_defined(model, np.array(False))
    seeds = as_generator(rng).integers(2**63, size=3)
    for_start, for_model, for_observations = (as_generator(int(seed)) for seed in seeds)
    x0 = model.prior.sample(rng=for_start) if start is None else as_vector(start, "start", model.n)

    def step(x: Vector, k: int) -> tuple[Vector, dict[str, Array]]:
        x = model.advance(x, k, rng=for_model)
        noise = model.R._draw((), k, for_observations)
        return x, {
            "truth": x,
            "y": model.observation.wrap(model.observation.with_noise(x, noise, k)),
        }

    return cycle(
        step,
        x0,
        steps,
        {"truth": (model.n,), "y": (model.p,)},
        lambda kept, _: (kept["truth"], kept["y"]),
        remedy="Check the dynamics for instability, and shorten their time step.",
        generators=(for_model, for_observations),
        too_big="simulate fewer steps at a time, each piece starting from the last state",
        progress=progress,
    )
