"""How one number in a forecast depends on every earlier state, from one adjoint sweep."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dalib.core.cycle import cycle
from dalib.core.errors import DivergenceError
from dalib.core.inputs import (
    Array,
    Locked,
    Matrix,
    Vector,
    as_array,
    as_count,
    as_vector,
    read_only,
)
from dalib.core.interruptions import restartable
from dalib.core.memory import require_memory
from dalib.core.model import StateSpaceModel, as_model, require_steps
from dalib.core.operator import Operator
from dalib.core.tangent_linear import Linearized, Scaled

Dynamics = Operator | Linearized | Scaled  # whatever has an adjoint at each state


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Locked):
    """The gradients of one quantity J along a forecast. Row k is the state after k + 1 steps.

    Attributes
    ----------
    initial : (n,)
        The gradient of J with respect to x₀.
    multipliers : (T, n)
        Its gradient with respect to the state at each row, when the later states follow from that
        one. This is also the gradient with respect to that row's forcing.
    trajectory : (T, n)
        The forecast itself.
    """

    initial: Vector
    multipliers: Matrix
    trajectory: Matrix

    def __repr__(self) -> str:
        return "<Sensitivity: {} steps, n = {}>".format(*self.trajectory.shape)


def adjoint_sweep(M: Dynamics, x: Matrix | list[Vector], g: Matrix) -> Matrix:
    """The multipliers along the states x[0], ..., x[T], where g[k] is ∂J/∂x[k]."""
    lam = g.copy()
    for k in reversed(range(len(x) - 1)):
        lam[k] += M.adjoint(x[k], lam[k + 1], k)
    return lam


def sensitivity(
    model: StateSpaceModel,
    gradient: ArrayLike | Callable[[Vector], Any],
    steps: int,
    *,
    start: ArrayLike | None = None,
) -> Sensitivity:
    """Run a forecast without noise, then carry the gradient of a quantity J back through it.

    Parameters
    ----------
    model : StateSpaceModel
        Only its dynamics, forcing and prior mean are used, and the prior's spread for the steps
        of any finite differences.
    gradient : (n,), (T, n) or function
        The gradient of J with respect to the last state, or a function of that state that gives
        it. If J depends on several states, one row of partial derivatives for each.
    steps : int
        The length of the forecast, T.
    start : (n,), optional
        x₀; by default the prior mean.

    Examples
    --------
    >>> import dalib as da
    >>> doubling = da.StateSpaceModel(2, 1, Q=0, R=1, prior=da.Gaussian(1, 0))
    >>> result = sensitivity(doubling, lambda x: 2 * x, steps=3)  # J is the last state, squared
    >>> result.initial, result.multipliers.ravel()
    (array([128.]), array([64., 32., 16.]))
    """
    steps, n = as_count(steps, "steps"), as_model(model).n
    require_steps(model, steps, f"steps is {steps}")
    require_memory([(4, steps, n)], "use a shorter forecast")
    x0 = model.prior.mean if start is None else as_vector(start, "start", n)
    g = np.zeros((steps, n))
    if not callable(gradient):
        given = np.atleast_1d(as_array(gradient, "gradient"))
        if given.shape == (n,):
            g[-1] = given
        elif given.shape == g.shape or (n == 1 and given.shape == (steps,)):
            g = given.reshape(g.shape)
        else:
            raise ValueError(f"gradient has shape {given.shape}; expected ({n},) or {g.shape}")

    def sweep() -> Sensitivity:
        states = free_run(model, x0, steps)
        if callable(gradient):
            g[-1] = as_vector(gradient(states[-1].copy()), "gradient(x)", n)
        return carried_back(model, x0, states, g, model.prior.std)

    return restartable(sweep)


def free_run(model: StateSpaceModel, x0: Vector, steps: int) -> Matrix:
    """The states after each step without noise; a blow-up raises with those that came before."""

    def step(x: Vector, k: int) -> tuple[Vector, dict[str, Array]]:
        x = model.advance(x, k)
        return x, {"the state": x}

    return cycle(
        step,
        x0,
        steps,
        {"the state": (model.n,)},
        lambda kept, _: kept["the state"],
        remedy="Check the dynamics for instability, and shorten their time step.",
        too_big="use a shorter forecast",
    )


def carried_back(
    model: StateSpaceModel, x0: Vector, states: Matrix, g: Matrix, std: Vector
) -> Sensitivity:
    """The sweep for the partial derivatives ``g`` (T, n) at ``states``, checked for overflow."""
    with np.errstate(all="ignore"):
        lam = adjoint_sweep(Scaled(model.dynamics, std), [x0, *states], np.vstack([0 * x0, g]))
    if len(lost := np.flatnonzero(~np.isfinite(lam).all(axis=1))):
        k = int(lost[-1])
        raise DivergenceError(
            f"the adjoint is no longer finite after going back through step {k}. Shorten the "
            "forecast, or test the adjoint of the dynamics",
            k,
            states[:k],
        )
    return Sensitivity(read_only(lam[0]), read_only(lam[1:]), read_only(states))
