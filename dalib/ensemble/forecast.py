"""The first ensemble of a run, and forecasts on an executor."""

from functools import partial
from typing import Any

import numpy as np

from dalib.core.ensemble import Ensemble
from dalib.core.executors import as_executor, require_sendable, run_all
from dalib.core.gaussian import Gaussian
from dalib.core.inputs import Array, Matrix, as_count
from dalib.core.memory import require_memory
from dalib.core.model import StateSpaceModel
from dalib.core.operator import Operator


def first_members(prior: Gaussian | Ensemble, size: Any, rng: np.random.Generator) -> Matrix:
    """The members of an unweighted `Ensemble`, or ``size`` draws from any other prior."""
    if size is None:
        if not isinstance(prior, Ensemble):
            raise ValueError(
                "members is not given; expected the size of the ensemble, "
                "unless the model's prior is a dalib.Ensemble"
            )
        size = len(prior.members)
    size = as_count(size, "members", least=2)
    if isinstance(prior, Ensemble) and prior.weights is None:
        if size != len(prior.members):
            raise ValueError(
                f"members is {size}, but the prior is an ensemble of {len(prior.members)}; "
                "leave members out, or give a Gaussian prior to draw from"
            )
        return prior.members
    require_memory([(4, size, len(prior.mean))], "use fewer members")
    return prior.sample(size, rng=rng)


def on_executor(model: StateSpaceModel, executor: Any) -> StateSpaceModel:
    """The same model, with each member's step a task. Noise is still drawn here, in order."""
    if as_executor(executor) is None:
        return model
    dynamics = model.dynamics
    require_sendable(dynamics, "dynamics", executor)
    task: Any = dynamics if dynamics.noise is None else dynamics.with_noise

    def each_member(*arguments: Any) -> Array:
        *arrays, k = arguments
        tasks = [partial(task, *rows, k) for rows in zip(*arrays, strict=True)]
        return np.array(run_all(tasks, executor))

    farmed = Operator(
        each_member, vectorized=True, timed=True, angles=dynamics.angles, noise=dynamics.noise
    )
    return model.replace(dynamics=farmed)
