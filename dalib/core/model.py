"""The one description of a problem that every method takes."""

import copy
import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dalib.core.covariance import Covariance, as_covariance, as_observation_covariance
from dalib.core.ensemble import Ensemble
from dalib.core.gaussian import Gaussian, as_gaussian
from dalib.core.inputs import (
    Array,
    Locked,
    Matrix,
    Seed,
    Vector,
    as_array,
    as_count,
    as_generator,
    read_only,
)
from dalib.core.linear_map import LinearMap, is_linear_map
from dalib.core.operator import Operator

_PARTS = ("dynamics", "observation", "Q", "R", "prior", "forcing")


@dataclass(frozen=True, init=False, repr=False, eq=False)
class StateSpaceModel(Locked):
    """How a hidden state moves, how it is observed, and what is known at the start.

    The prior describes x₀. Row k of ``y``, counted from 0, observes the state after k + 1 steps::

        x ← dynamics(x) + forcing[k] + noise of covariance Q
        y[k] = observation(x) + noise of covariance R

    Entry k of a per-step stack belongs to row k of ``y``.

    Parameters
    ----------
    dynamics, observation
        A scalar, a matrix, a stack of T matrices, a sparse matrix, a ``LinearOperator``,
        a function of one state, or an `Operator`. A vector is a matrix of one row.
        A function given as ``observation`` is called once, at the prior mean, to learn p.
    Q, R
        Covariances of the model and observation errors: a scalar (σ²I), a vector (a diagonal),
        a matrix, or a stack of T matrices. They may be singular. For an `Operator` that takes its
        noise as an argument, they are the covariances of that argument. R, and the
        observation if it is a function or a stack, may be NaN wherever ``y`` will be.
    prior : Gaussian or Ensemble
        The belief about x₀. Methods that carry no ensemble use the mean and covariance of one.
    forcing : scalar, (n,) or (T, n), optional
        A known input added at each step. For controls u (T, m) acting through B, pass ``u @ B.T``.

    Examples
    --------
    >>> model = StateSpaceModel(
    ...     dynamics=[[1, 1], [0, 1]], observation=[1, 0], Q=0.1, R=4, prior=Gaussian([0, 0], 1)
    ... )
    >>> model.n, model.p
    (2, 1)
    >>> model.replace(R=9).matrices()[3]
    array([[9.]])
    """

    dynamics: Operator
    observation: Operator
    Q: Covariance
    R: Covariance
    prior: Gaussian | Ensemble
    forcing: Array | None
    n: int
    p: int

    def __init__(
        self,
        dynamics: Any,
        observation: Any,
        Q: ArrayLike,
        R: ArrayLike,
        prior: Gaussian | Ensemble,
        forcing: ArrayLike | None = None,
    ) -> None:
        x = (
            prior if isinstance(prior, Ensemble) else as_gaussian(prior, "prior", diffuse=True)
        ).mean
        n = len(x)
        dynamics, _ = bind(dynamics, "dynamics", x, outputs=n)
        if isinstance(prior, Ensemble) and dynamics.angles:
            prior = prior._with_angles(dynamics.angles)
        observation, p = bind(observation, "observation", prior.mean)
        vars(self).update(
            dynamics=dynamics,
            observation=observation,
            Q=as_covariance(Q, "Q", dynamics.noise or n, per_step=True),
            R=as_observation_covariance(R, p)
            if observation.noise is None
            else as_covariance(R, "R", observation.noise, per_step=True),
            prior=prior,
            forcing=None if forcing is None else _as_forcing(forcing, n),
            n=n,
            p=p,
        )
        if len(set((stacks := stack_lengths(self)).values())) > 1:
            found = ", ".join(f"{name} has {steps}" for name, steps in stacks.items())
            raise ValueError(f"per-step stacks must have the same number of steps, but {found}")

    def replace(self, **changes: Any) -> "StateSpaceModel":
        """A copy with some of the constructor's arguments changed.

        ``model.replace(prior=estimate.final)`` continues a run with new data.
        """
        if unknown := sorted(set(changes) - set(_PARTS)):
            raise ValueError(f"cannot replace {unknown[0]!r}; expected one of {', '.join(_PARTS)}")
        return StateSpaceModel(**{name: getattr(self, name) for name in _PARTS} | changes)

    def advance(
        self, x: ArrayLike, k: int = 0, noise: ArrayLike | None = None, *, rng: Seed = None
    ) -> Array:
        """Take states (..., n) through the step that arrives at row ``k``.

        ``noise`` holds values of the model noise for each state, or ``rng`` draws them from Q. By
        default there is none.
        """
        if rng is not None:
            if noise is not None:
                raise ValueError("noise and rng are both given; expected one of them, or neither")
            if self.Q.variances(k).any():
                noise = self.Q._draw(np.shape(x)[:-1], k, as_generator(rng))
        moved = self.dynamics(x, k) if noise is None else self.dynamics.with_noise(x, noise, k)
        if (forcing := self._forcing_at(k)) is not None:
            moved += forcing  # in place, since a cloud of particles hardly fits in the cache
        return self.dynamics.wrap(moved)

    def _forcing_at(self, k: int) -> Array | None:
        """The forcing of the step that arrives at row ``k``, if the model has one."""
        return self.forcing if self.forcing is None or self.forcing.ndim == 1 else self.forcing[k]

    def matrices(self, k: int = 0) -> tuple[Matrix, Matrix, Matrix, Matrix]:
        """``M, H, Q, R`` of a linear model for row ``k``, as full matrices."""
        require_linear(self, "matrices()")
        k, x = as_row(self, k), self.prior.mean
        M, H = self.dynamics.jacobian(x, k), self.observation.jacobian(x, k)
        return M, H, self.Q.matrix(k), self.R.matrix(k)

    def __repr__(self) -> str:
        kind = "linear" if self.dynamics.is_linear and self.observation.is_linear else "nonlinear"
        steps = "".join(f", {T} steps" for T in set(stack_lengths(self).values()))
        return f"<StateSpaceModel: {kind}, n = {self.n}, p = {self.p}{steps}>"


def bind(value: Any, name: str, x: Vector, outputs: int | None = None) -> tuple[Operator, int]:
    """A user's operator, checked against states like ``x``, and the length of its output."""
    if isinstance(value, Operator):
        operator = copy.copy(value)
    else:
        _require_one_argument(value, name)
        gaps = name == "observation"
        operator = Operator(LinearMap(value, name, gaps=gaps) if is_linear_map(value) else value)
    operator._name, operator._outputs = name, outputs
    n = len(x)
    if (linear := operator._linear) is not None:
        rows, columns = linear.shape or (n, n)
        if columns != n or outputs not in (None, rows):
            got = np.shape(value) if isinstance(value, list | tuple | np.ndarray) else linear.shape
            m = outputs or "p"
            raise ValueError(
                f"{name} has shape {got}; the prior has n = {n} variables, so expected a matrix "
                f"({m}, {n}) or one matrix per step (T, {m}, {n})"
            )
        outputs = rows
    elif outputs is None:
        with np.errstate(all="ignore"):  # only the shape matters here
            outputs = len(operator(x))
    if any(i >= outputs for i in operator.angles):
        raise ValueError(f"angles of {name} is {operator.angles}; expected indices below {outputs}")
    operator._outputs = outputs
    return operator, outputs


def _require_one_argument(value: Any, name: str) -> None:
    if inspect.isfunction(value):
        needed = value.__code__.co_argcount - len(value.__defaults__ or ())
        if needed > 1:
            raise ValueError(
                f"{name} is a function of {needed} arguments; expected one of the state alone. "
                "Use Operator(f, timed=True) for f(x, k), or functools.partial to fix parameters"
            )


def _as_forcing(value: ArrayLike, n: int) -> Array:
    forcing = as_array(value, "forcing")
    if forcing.ndim == 0:
        forcing = np.full(n, forcing)
    elif forcing.ndim == 1 and n == 1 and forcing.size > 1:
        forcing = forcing[:, None]
    if forcing.ndim > 2 or forcing.shape[-1] != n:
        raise ValueError(f"forcing has shape {forcing.shape}; expected ({n},) or (T, {n})")
    return read_only(forcing)


def stack_lengths(model: StateSpaceModel) -> dict[str, int]:
    """The number of steps in each part of the model that was given per step."""
    parts = {
        "dynamics": model.dynamics._linear,
        "observation": model.observation._linear,
        "Q": model.Q,
        "R": model.R,
    }
    lengths = {name: part.steps for name, part in parts.items() if part and part.steps}
    if model.forcing is not None and model.forcing.ndim == 2:
        lengths["forcing"] = len(model.forcing)
    return lengths


def matrix_stacks(model: StateSpaceModel, rows: slice) -> tuple[Array, ...]:
    """``M, H, Q, R`` of a linear model over some rows: (rows, ...), or (1, ...) if constant."""
    M, H, Q, R = model.dynamics._linear, model.observation._linear, model.Q, model.R
    assert M is not None and H is not None
    return (
        *(A.value[rows] if A.steps else A.matrix(model.n, 0)[None] for A in (M, H)),
        *(C.values[rows] if C.steps else C.matrix()[None] for C in (Q, R)),
    )


def on_model(belief: Any, model: StateSpaceModel) -> Any:
    """A user's belief about a model's state, with the model's angles if it is an `Ensemble`."""
    fits = isinstance(belief, Ensemble) and belief.members.shape[1] == model.n
    return belief._with_angles(model.dynamics.angles) if fits else belief


def as_model(model: Any) -> StateSpaceModel:
    """Check that a method's first argument is a model."""
    if not isinstance(model, StateSpaceModel):
        raise ValueError(f"model is a {type(model).__name__}; expected a dalib.StateSpaceModel")
    return model


def as_row(model: StateSpaceModel, k: Any) -> int:
    """Check a row number against the model's stacks."""
    k = as_count(k, "k", least=0)
    for name, length in stack_lengths(model).items():
        if k >= length:
            raise ValueError(f"k is {k}, but {name} has only {length} steps, counted from 0")
    return k


def require_steps(model: StateSpaceModel, steps: int, source: str) -> None:
    """Refuse a run whose length differs from that of the model's stacks."""
    for name, length in stack_lengths(model).items():
        if length != steps:
            raise ValueError(f"{name} has {length} steps but {source}; expected one for each row")


def require_additive(model: StateSpaceModel, name: str, method: str) -> None:
    """Refuse a model whose "dynamics" or "observation" takes its noise as an argument."""
    if getattr(model, name).noise is not None:
        C, error = ("Q", "state") if name == "dynamics" else ("R", "observations")
        raise ValueError(
            f"{name} has non-additive noise, but {method} needs {C} to be the covariance of an "
            f"error added to the {error}. Use extended_kalman_filter or unscented_kalman_filter"
        )


def require_linear(model: StateSpaceModel, method: str) -> None:
    """Refuse a model whose operators are functions."""
    for name in ("dynamics", "observation"):
        if not getattr(model, name).is_linear:
            raise ValueError(
                f"{name} is a function, but {method} needs a linear model: "
                "give it as a matrix, or use a method for nonlinear models"
            )


def innovation(model: StateSpaceModel, y: Vector, x: Vector, k: int) -> Vector:
    """``y`` minus what the state ``x`` predicts for row ``k``: NaN only where ``y`` is missing."""
    d = model.observation.wrap(y - model.observation(x, k))
    if not (np.isfinite(d) | np.isnan(y)).all():
        raise FloatingPointError("the forecast of the observations is no longer finite")
    return d
