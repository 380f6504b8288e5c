"""A pendulum in a gusty room, watched by its shadow."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dalib.core.gaussian import Gaussian, as_gaussian
from dalib.core.inputs import Array, Matrix, Vector, as_positive
from dalib.core.model import StateSpaceModel
from dalib.core.operator import Operator
from dalib.models.linear import constant_velocity


def pendulum(
    *,
    dt: float = 0.01,
    q: float = 0.01,
    R: ArrayLike = 0.1,
    gravity: float = 9.81,
    prior: Gaussian | None = None,
) -> StateSpaceModel:
    """A rigid pendulum under random accelerations, with the sine of its angle observed.

    The state is the angle φ from straight down and its rate φ′. The angle counts whole turns, and
    is not wrapped. One step is φ′ ← φ′ − dt g sin φ, and then φ ← φ + dt φ′ with the new φ′, which
    unlike Euler's step does not pump energy in. Both operators are vectorised and have their exact
    Jacobians.

    Parameters
    ----------
    dt : float
        The time between rows.
    q : float
        The intensity of the white-noise acceleration; Q is that of `constant_velocity`.
    R : covariance
        Of the error in sin φ.
    gravity : float
        g, the acceleration of gravity divided by the length.
    prior : Gaussian
        N((1.8, 0), 0.1 I) by default.

    Examples
    --------
    >>> pendulum(dt=0.1, gravity=10).advance([np.pi / 2, 0]).round(4)
    array([ 1.4708, -1.    ])
    """
    swing = _Swing(as_positive(dt, "dt"), as_positive(gravity, "gravity", zero=True))
    return StateSpaceModel(
        dynamics=Operator(swing, jacobian=swing.jacobian, vectorized=True),
        observation=Operator(_shadow, jacobian=_shadow_jacobian, vectorized=True),
        Q=np.asarray(constant_velocity(dt=dt, q=q, dimensions=1).Q),
        R=R,
        prior=Gaussian([1.8, 0], 0.1) if prior is None else as_gaussian(prior, "prior", 2),
    )


@dataclass(frozen=True)
class _Swing:
    dt: float
    g: float

    def __call__(self, x: Array) -> Array:
        angle, rate = x[..., 0], x[..., 1]  # views: an Operator hands over a copy of x
        rate -= self.dt * self.g * np.sin(angle)
        angle += self.dt * rate
        return x

    def jacobian(self, x: Vector) -> Matrix:
        pull = -self.dt * self.g * np.cos(x[0])
        return np.array([[1 + self.dt * pull, self.dt], [pull, 1]])


def _shadow(x: Array) -> Array:
    return np.sin(x[..., :1])


def _shadow_jacobian(x: Vector) -> Matrix:
    return np.array([[np.cos(x[0]), 0]])
