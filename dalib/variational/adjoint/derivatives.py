"""An operator's value and derivatives at one state of a window."""

from collections.abc import Callable
from functools import cache
from typing import Any

from dalib.core.inputs import Vector
from dalib.core.operator import Operator
from dalib.core.tangent_linear import Linearization

_MOST_ENTRIES = 10**7  # of the Jacobians kept for one trajectory


def linearize(
    operator: Operator, x: Vector, k: int, scale: Callable[[], Vector], entries: int
) -> Linearization:
    """`Operator.linearize`, for a window whose Jacobians would hold ``entries`` numbers in all.

    A function without derivatives is differenced in steps that suit ``scale()``, each variable's
    uncertainty. That takes 2n evaluations, so the Jacobian is kept for the whole inner loop.
    So is one that the user's ``jacobian`` returns, if that is the only derivative given.
    """
    given = operator.is_linear or operator._tangent or operator._adjoint
    if given or entries > _MOST_ENTRIES:
        return operator._linearize(x, k, scale() if operator._is_differenced() else None)

    @cache
    def J() -> Any:
        if operator._is_differenced():
            return operator._differenced(x, k, scale())
        return operator._matrix(x, k)  # a sparse one stays sparse

    return Linearization(operator(x, k), lambda dx: dx @ J().T, lambda dy: dy @ J())
