"""Derivatives by central differences, for functions that come without their own."""

from collections.abc import Callable, Iterator

import numpy as np

from dalib.core.inputs import Vector
from dalib.core.matrix_algebra import EPS

STEP = EPS ** (1 / 3)  # balances truncation against round-off


def jacobian_columns(
    f: Callable[[Vector], Vector],
    subtract: Callable[[Vector, Vector], Vector],
    x: Vector,
    scale: Vector | None = None,
) -> Iterator[Vector]:
    """Yield ∂f/∂x_i for each i, so that a caller need not hold the whole Jacobian.

    The step is relative to ``x[i]``, which makes it independent of units. A component at or near
    zero has no size of its own, so there ``scale[i]`` gives one.
    """

    def difference(i: int, size: float) -> tuple[Vector, Vector]:
        above, below = x.copy(), x.copy()
        above[i] += STEP * size
        below[i] -= STEP * size
        high, low, width = f(above), f(below), above[i] - below[i]
        return subtract(high, low) / width, 8 * EPS * (np.abs(high) + np.abs(low)) / width

    default = max(1.0, float(np.abs(x).max()))
    for i, value in enumerate(np.abs(x)):
        typical = default if scale is None or scale[i] == 0 else scale[i]
        column, round_off = difference(i, value if value > 1e-290 else typical)
        if 0 < 100 * value < typical:
            # The small step may have drowned in round-off. A wide one is better wherever the two
            # agree to within that round-off; it may also leave the function's domain.
            try:
                with np.errstate(all="ignore"):
                    wide, _ = difference(i, typical)
                column = np.where(np.abs(wide - column) <= round_off, wide, column)
            except (ArithmeticError, ValueError):
                pass
        yield column
