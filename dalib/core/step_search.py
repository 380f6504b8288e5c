"""The search for better steps, when the first central differences of a function are in doubt.

A function that bends within the step needs a narrower one. A function that is rounded, and so is a
fine staircase, needs a wider one. Slopes are held as Jᵀ, with one row for each variable.
"""

from collections.abc import Callable
from functools import cache, cached_property

import numpy as np

from dalib.core.inputs import Array, Matrix, Vector, read_only
from dalib.core.matrix_algebra import EPS

_RATIO = 2 * np.e  # between steps; irrational, so that two counts of stairs never agree exactly
_FAR = 64  # standard deviations, within which a function that does not change is flat
_DOUBT = 0.1  # the largest share of an output's spread that may be in doubt


class Stencil:
    """The values of ``f``, which maps a batch, on both sides of ``x`` in the given ``columns``."""

    def __init__(
        self,
        f: Callable[[Matrix], Matrix],
        wrap: Callable[[Array], Array],
        x: Vector,
        columns: Array,
    ) -> None:
        self.f, self.wrap, self.x, self.columns = f, wrap, x, columns

    @cached_property
    def centre(self) -> Vector:
        """f(x)."""
        return self.f(self.x[None])[0]

    def pairs(self, moves: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        """f(x + move) and f(x − move) for each row, and the widths that the floats really span."""
        points, count = self._points(np.concatenate((moves, -moves))), len(moves)
        values = self.f(points)
        return values[:count], values[count:], (points[:count] - points[count:])[:, self.columns]

    def tried(self, moves: Matrix) -> Matrix:
        """f(x + move) − f(x) for each row, or NaN where the function has no value."""
        centre = self.centre
        try:
            with np.errstate(all="ignore"):
                return self.wrap(self.f(self._points(moves)) - centre)
        except Exception:  # the user never asked for these points, so a failure is no error
            if len(moves) == 1:
                return np.full((1, len(centre)), np.nan)
            return np.vstack([self.tried(move[None]) for move in moves])

    def slopes(self, steps: Vector, chosen: Array | slice = slice(None)) -> tuple[Matrix, Matrix]:
        """The slopes in the chosen variables, and the mean size of the two one-sided slopes.

        The second is NaN unless the function changes on both sides.
        """
        moves, x = np.diag(steps)[chosen], self.x[self.columns]
        up, down = self.tried(np.concatenate((moves, -moves))).reshape(2, len(moves), -1)
        width = ((x + steps) - (x - steps))[chosen, None]
        with np.errstate(all="ignore"):
            reach = np.where((up != 0) & (down != 0), np.abs(up) + np.abs(down), np.nan)
            return (up - down) / width, reach / width

    def _points(self, moves: Matrix) -> Matrix:
        if len(self.columns) == len(self.x):
            return self.x + moves
        points = np.tile(self.x, (len(moves), 1))
        points[:, self.columns] += moves
        return points


@cache
def uneven(n: int) -> Vector:
    """Fixed weights of 0.3 to 0.7, in which no simple combination of the variables cancels."""
    return read_only(0.3 + 0.4 * (np.sqrt(np.arange(n) + np.pi) * 1e3 % 1))


def narrowed(
    at: Stencil,
    h: Vector,
    Jt: Matrix,
    failed: Array,
    change: Vector,
    gap: Vector,
    noise: Vector,
    tolerance: float,
) -> tuple[Matrix, Array]:
    """Shrink the step of the check, whose ``change`` missed by ``gap``, until its slope settles.

    Returns the slopes at that step, and which of the ``failed`` outputs are rough and not bent.
    """
    move, least = uneven(len(h)) * h, 1e3 * EPS * np.abs(at.x[at.columns])

    def sides(share: float) -> Matrix:
        return at.tried(share * np.array([move, -move])) / share

    # At a kink the two one-sided slopes differ as much over a wider step; on a staircase, less.
    corner = np.abs(sides(16).sum(axis=0))
    waiting, bent, largest, share, chosen = failed.copy(), np.zeros_like(failed), gap, 1.0, 1.0
    while waiting.any() and share > 1e-20 and (share * h > least).any():
        finer = np.subtract(*sides(share / _RATIO))
        drift = np.abs(finer - change)
        largest = np.maximum(largest, drift)
        allowed = tolerance * np.abs(finer) + _RATIO * noise / share + 1e-12 * largest
        settled = waiting & (drift <= allowed)
        smooth = settled & (finer != 0) & ((gap <= 300 * allowed) | (8 * corner > largest))
        chosen = 0.3 * share if smooth.any() else chosen
        bent |= smooth
        waiting &= ~settled & (finer != 0)
        change, gap, share = finer, drift, share / _RATIO
    if bent.any():
        steps = np.maximum(chosen * h, least)
        fine = at.slopes(steps)[0]
        Jt = np.where(bent & (np.abs(fine - Jt) > noise / (16 * steps[:, None])), fine, Jt)
    # Just beside a corner, a flat stretch ends in a slope, and on one side only.
    up, down = sides(1) != 0
    for end, outputs in ((move, up & ~down), (-move, down & ~up)):
        if (flat := outputs & failed & (change == 0)).any() and not _jumps(at, end, flat):
            Jt, bent = np.where(flat, 0.0, Jt), bent | flat
    return Jt, failed & ~bent


def hidden_slopes(at: Stencil, scale: Vector, Jt: Matrix) -> Array:
    """The outputs that seem flat, or seem to ignore a variable, only because x is on a stair."""
    flat, ignored = np.count_nonzero(Jt, axis=0) == 0, np.count_nonzero(Jt, axis=1) == 0
    far, hidden = uneven(len(scale)) * _farthest(at, scale), np.zeros_like(flat)
    for outputs, move in ((flat, far), (~flat, far * ignored)):
        if move.any():
            changing = _changing(at, -move, _changing(at, move, outputs))
            if changing.any() and _jumps(at, move, changing):
                hidden |= changing
    return hidden


def _changing(at: Stencil, move: Vector, outputs: Array) -> Array:
    """Those of ``outputs`` that change with the move, or with as much as the domain allows."""
    if outputs.any():
        for share in 8.0 ** -np.arange(5):
            change = at.tried(share * move[None])[0]
            if np.isfinite(change[outputs]).all():
                return outputs & (change != 0)
    return outputs


def _jumps(at: Stencil, move: Vector, outputs: Array) -> bool:
    """Whether the flat stretch ends in another, as a stair does, and not in a slope."""
    inside, outside = 1e-12, 1.0
    for _ in range(22):  # brackets the end to a part in 10⁵
        middle = (inside * outside) ** 0.5
        changed = at.tried(middle * move[None])[0, outputs].any()
        inside, outside = (inside, middle) if changed else (middle, outside)
    edge, beyond = at.tried(np.outer([outside, 1.00001 * outside], move))[:, outputs]
    return bool((edge == beyond).all())


def widened(at: Stencil, h: Vector, scale: Vector, Jt: Matrix, rough: Array) -> tuple[Matrix, bool]:
    """Widen the steps, and give the ``rough`` outputs the slopes on which two steps agree best.

    The steps pass the uncertainty only while an output is in doubt. Also returns whether none is.
    """
    steps, farthest = np.maximum(h, 1e-12 * scale), _farthest(at, scale)
    best, least, reach = np.zeros(Jt.shape), np.full(Jt.shape, np.inf), np.zeros(Jt.shape)
    last, drift = np.full((2, *Jt.shape), np.nan)
    searching = np.broadcast_to(rough, Jt.shape).copy()
    while (chosen := np.count_nonzero(searching, axis=1) > 0).any():
        slopes, size = np.full((2, *Jt.shape), np.nan)
        slopes[chosen], size[chosen] = at.slopes(steps, chosen)
        moved = searching & np.isfinite(size)
        # The drift before this one is a second witness, against an agreement by chance.
        before, drift = drift, np.where(moved, np.abs(slopes - last), np.nan)
        doubt = np.maximum(drift, np.where(np.isnan(before), size / _RATIO, before / _RATIO))
        doubt = np.where(moved & np.isnan(doubt), size, doubt)
        better = doubt < least
        searching &= better | ~(least < 0.02 * np.abs(best))  # else it has begun to bend
        best, least = np.where(better, slopes, best), np.where(better, doubt, least)
        last, reach = np.where(moved, slopes, np.nan), np.where(moved, size, reach)
        spread = scale @ reach
        doubtful = scale @ np.where(np.isfinite(least), least, 0) > _DOUBT * spread
        searching &= (steps < scale / 2)[:, None] | doubtful | (spread == 0)
        searching &= (steps < 4 * farthest)[:, None] & ~(least < 1e-6 * np.abs(best))
        steps = _RATIO * steps
    return np.where(rough, best, Jt), not doubtful.any()


def _farthest(at: Stencil, scale: Vector) -> Vector:
    return np.maximum(_FAR * scale, np.abs(at.x[at.columns]) / 100)
