"""An operator's derivatives at one fixed state, made to be applied many times."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dalib.core.inputs import Array, Matrix, Vector
from dalib.core.printing import brief

SMALL = 64  # up to this many variables, a product with a matrix costs less than a NumPy formula
_USES = 3  # forming the matrix costs about this many applications


class Linearization(NamedTuple):
    """What `Operator.linearize` returns.

    Attributes
    ----------
    value : (m,)
        The operator's output at the state.
    tangent, adjoint : function
        ``tangent(dx)`` is J dx and ``adjoint(dy)`` is Jᵀ dy, for arrays (..., n) and (..., m).
    """

    value: Vector
    tangent: Callable[[Array], Array]
    adjoint: Callable[[Array], Array]

    def __repr__(self) -> str:
        return f"<Linearization: value {brief(self.value)}, with its tangent and adjoint>"


class Linearized(NamedTuple):
    """An operator that is already linearised at each step of one trajectory."""

    steps: Sequence[Linearization]

    def adjoint(self, x: Vector, dy: Array, k: int) -> Array:
        return self.steps[k].adjoint(dy)


class Scaled(NamedTuple):
    """An operator for a method that has no uncertainty of its own, and so borrows ``std``."""

    operator: Any
    std: Vector

    def adjoint(self, x: Vector, dy: Array, k: int) -> Array:
        if not self.operator._is_differenced():
            return self.operator.adjoint(x, dy, k)
        scale = np.where((self.std > 0) & (self.std < np.inf), self.std, np.nan)
        return self.operator._linearize(x, k, scale).adjoint(dy)


class Linearizable:
    """Marks a function of this package whose derivatives reuse the work of its evaluation."""

    def linearize(self, x: Vector, k: int, scale: Vector | None) -> Linearization:
        """The value and the derivatives at one state, which the result may keep."""
        raise NotImplementedError

    def is_differenced(self) -> bool:
        """Whether any derivative comes from differences, which are what ``scale`` is for."""
        raise NotImplementedError

    def has_two_derivatives(self) -> bool:
        """Whether the tangent and the adjoint rest on separate code."""
        raise NotImplementedError


class Tabulated:
    """A linear function of a few variables, replaced by its matrix once it is in repeated use."""

    def __init__(self, apply: Callable[[Array], Array], size: int) -> None:
        self._apply, self._size, self._uses = apply, size, 0
        self._rows: Matrix | None = None

    def __call__(self, v: Array) -> Array:
        if self._rows is None:
            self._uses += 1
            if self._uses < _USES:
                return self._apply(v)
            self._rows = self._apply(np.eye(self._size))
        return v @ self._rows
