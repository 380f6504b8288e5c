"""Derivatives by central differences, for functions that come without their own.

Every Jacobian is checked against one more difference, along a direction that moves all the
variables by other steps. Only if that fails, or the function seems flat, does `step_search` look
for better steps. Nothing is remembered, so a result depends on the arguments alone.
"""

from collections.abc import Callable, Iterator

import numpy as np

from dalib.core.errors import warn
from dalib.core.inputs import Array, Matrix, Vector
from dalib.core.matrix_algebra import EPS
from dalib.core.step_search import Stencil, hidden_slopes, narrowed, uneven, widened

STEP = EPS ** (1 / 3)  # balances truncation against round-off
_BLOCK = 256  # columns at a time, so that a caller need not hold the whole Jacobian


def jacobian_blocks(
    f: Callable[[Matrix], Matrix],
    wrap: Callable[[Array], Array],
    name: str,
    x: Vector,
    scale: Vector | None = None,
    *,
    step: float | None = None,
    tolerance: float = 1e-6,
) -> Iterator[Matrix]:
    """Yield the rows of Jᵀ in blocks, where ``f`` maps a batch and ``wrap`` wraps its angles.

    ``scale`` is each variable's uncertainty: NaN if there is no telling, and zero if the variable
    is known exactly, so that its slopes need no check. The first step is ``step``, if given.
    """
    size = np.abs(x)
    scale = np.full(len(x), np.nan) if scale is None else np.abs(scale)
    typical, known = scale, scale == 0
    if not (given := scale > 0).all():
        typical = np.where(given, scale, max(1.0, size.max(), scale.max(where=given, initial=0)))
    # A small part of the uncertainty, but far above the round-off of x. Near the origin it is
    # smaller still, since a function such as the logarithm varies on the scale of x itself.
    steps = np.minimum(np.maximum(typical / 512, 1e7 * EPS * size), STEP * size)
    steps = np.where(size > 1e-290, steps, step or STEP * typical)
    for start in range(0, len(x), _BLOCK):
        block = np.arange(start, min(start + _BLOCK, len(x)))
        exact = known[block]
        live, fixed = block[~exact], block[exact]
        parts = []
        if len(live):
            Jt, trusted = _checked(Stencil(f, wrap, x, live), steps[live], typical[live], tolerance)
            parts.append(Jt)
            if not trusted:
                warn(
                    f"the finite differences of {name} cannot be trusted: no two steps give the "
                    "same slope, so it jumps, or is coarsely rounded or noisy. Give Operator(f, "
                    "jacobian=...), or use unscented_kalman_filter or ensemble_kalman_filter, "
                    "which need no slopes"
                )
        if len(fixed):
            Jt = Stencil(f, wrap, x, fixed).slopes(steps[fixed])[0]
            parts.append(np.where(np.isfinite(Jt), Jt, 0.0))
            parts = [np.vstack(parts)[np.argsort(np.append(live, fixed))]]
        yield parts[0]


def _checked(at: Stencil, h: Vector, scale: Vector, tolerance: float) -> tuple[Matrix, bool]:
    """The slopes in some variables, and whether they can be trusted."""
    high, low, widths = at.pairs(np.concatenate((np.diag(h), uneven(len(h))[None] * h)))
    changes, width, probe = at.wrap(high - low), widths.diagonal()[:, None], widths[-1]
    Jt = changes[:-1] / width
    if not np.isfinite(changes).all():
        return Jt, True  # the method reports this
    sizes = np.abs(Jt)
    magnitudes = np.abs(high) + np.abs(low)
    noise = 8 * EPS * (magnitudes[-1] + np.abs(at.x[at.columns]) @ sizes)
    gap = np.abs(changes[-1] - probe @ Jt)
    rough = gap > tolerance * (probe @ sizes) + len(h) ** 0.5 * noise

    # A step drowns in round-off if its variable is near zero, or an output is far from zero.
    spread = scale @ sizes
    lost = (EPS * magnitudes[-1] / np.where(spread > 0, spread, np.inf)).max()
    wide = scale * min(max(lost, EPS), 1.0) ** (1 / 3)
    if (again := (100 * h < STEP * scale) | ((lost * scale > 2e-7 * h) & (wide > 4 * h))).any():
        better = at.slopes(wide, again)[0]
        round_off = 8 * EPS * magnitudes[:-1][again] / width[again]
        Jt[again] = np.where(np.abs(better - Jt[again]) <= round_off, better, Jt[again])

    if not rough.any() and Jt.all():
        return Jt, True
    with np.errstate(all="ignore"):
        if rough.any():
            Jt, rough = narrowed(at, h, Jt, rough, changes[-1], gap, noise, tolerance)
        rough |= hidden_slopes(at, scale, Jt)
        return widened(at, h, scale, Jt, rough) if rough.any() else (Jt, True)
