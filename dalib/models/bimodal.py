"""A scalar model whose filtering distribution has two peaks."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dalib.core.ensemble import Ensemble
from dalib.core.gaussian import Gaussian, as_gaussian
from dalib.core.inputs import Array, as_positive, as_scalar
from dalib.core.model import StateSpaceModel
from dalib.core.operator import Operator


def double_well(
    *,
    dt: float = 0.25,
    Q: ArrayLike = 0.09,
    R: ArrayLike = 0.04,
    sensor: float = 0.1,
    prior: Gaussian | Ensemble | None = None,
) -> StateSpaceModel:
    """A ball in two wells, at ±1, seen by a sensor that cannot tell left from right.

    Each step follows ẋ = x − x³ exactly for the time ``dt``, then adds noise, which now and then
    carries the ball over the ridge. The observation is (x − sensor)². Both operators are
    vectorised and have exact derivatives.

    Parameters
    ----------
    dt : float
    Q, R : covariance
    sensor : float
        Its position. At 0 the two wells look the same, and no data can tell them apart.
    prior : Gaussian or Ensemble
        N(0, 1) by default.

    Examples
    --------
    >>> double_well(dt=5).advance([[-3], [0], [0.5]]).ravel().round(3)
    array([-1.,  0.,  1.])
    """
    prior = Gaussian(0, 1) if prior is None else prior
    if len((prior if isinstance(prior, Ensemble) else as_gaussian(prior, "prior")).mean) != 1:
        raise ValueError(f"prior has {len(prior.mean)} variables; expected 1")
    flow = _Flow(np.exp(-2 * as_positive(dt, "dt")))
    reading = _SquaredDistance(as_scalar(sensor, "sensor"))
    dynamics, observation = (
        Operator(f, tangent=f.tangent, adjoint=f.tangent, vectorized=True) for f in (flow, reading)
    )
    return StateSpaceModel(dynamics, observation, Q, R, prior)


@dataclass(frozen=True)
class _Flow:
    """1/x² obeys a linear equation: its distance from 1 shrinks by the factor ``decay``."""

    decay: float

    def __call__(self, x: Array) -> Array:
        return x / np.sqrt(self.decay + (1 - self.decay) * x**2)

    def tangent(self, x: Array, dx: Array) -> Array:
        return dx * self.decay / (self.decay + (1 - self.decay) * x**2) ** 1.5


@dataclass(frozen=True)
class _SquaredDistance:
    sensor: float

    def __call__(self, x: Array) -> Array:
        return (x - self.sensor) ** 2

    def tangent(self, x: Array, dx: Array) -> Array:
        return 2 * (x - self.sensor) * dx
