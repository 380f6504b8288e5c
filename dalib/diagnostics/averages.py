"""The distribution of an average of squared unit Gaussians, which may be correlated."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from dalib.core.inputs import Array

_FEWEST_BLOCKS, _MOST_BLOCKS = 4, 30
_SHORTEST_BLOCK, _LONG_BLOCK = 5, 15  # in units of the rows' memory


class Reference(NamedTuple):
    """Chi-squared with ``dof`` degrees of freedom, divided by ``dof``.

    If ``dof`` was estimated from some ``blocks``, the tails are widened as Student's t widens a
    Gaussian's. Infinitely many blocks mean that it is known.
    """

    dof: Any
    blocks: Any = np.inf

    def replaced(self, where: Array, other: "Reference") -> "Reference":
        """This, with ``other`` in its place for some series."""
        return Reference(*(np.where(where, new, old) for new, old in zip(other, self, strict=True)))

    def p_value(self, ratio: Array) -> Array:
        """Twice the smaller tail."""
        total = self.dof * ratio
        tail = np.minimum(special.chdtr(self.dof, total), special.chdtrc(self.dof, total))
        widened = special.stdtr(self._student, special.ndtri(tail))
        return 2 * np.where(np.isinf(self.blocks), tail, widened)

    def interval(self, level: float) -> Array:
        """The ratios (..., 2) whose p-value is 1 - level."""
        tail = (1 - level) / 2
        widened = special.ndtr(special.stdtrit(self._student, tail))
        half, each = self.dof / 2, np.where(np.isinf(self.blocks), tail, widened)
        ends = special.gammaincinv(half, each), special.gammainccinv(half, each)
        return np.stack([end / half for end in ends], axis=-1)

    @property
    def _student(self) -> Array:
        return np.where(np.isinf(self.blocks), 1, self.blocks - 1)


def memory(z: Array, used: Array) -> Array:
    """Roughly how many of the ``used`` rows of z (..., T, n) are worth one independent square.

    It is (1 + r²) / (1 - r²) for a first-order autoregression with the correlation r. No mean is
    removed, so an error that never changes has the longest memory of all.
    """
    z = np.take_along_axis(z, np.argsort(~used, axis=-1, kind="stable")[..., None], axis=-2)
    power = (z * z).sum(axis=-2)
    r = (z[..., 1:, :] * z[..., :-1, :]).sum(axis=-2) / np.where(power > 0, power, 1.0)
    return ((1 + r**2) / (1 - r**2)).max(axis=-1)


def from_blocks(values: Array, counts: Array, rows_remembered: Any) -> Reference:
    """Match the variance of the average to the scatter between blocks of rows (..., T).

    The scatter is taken relative to the average, so a filter whose variances are all wrong by one
    factor does not widen its own interval. With too few blocks the squares may all be the same
    square, which has one degree of freedom.
    """
    dof, blocks = np.ones(values.shape[:-1]), np.full(values.shape[:-1], np.inf)
    memories = np.broadcast_to(rows_remembered, dof.shape)
    for series in np.ndindex(dof.shape):
        used = counts[series] > 0
        rows, tau = int(used.sum()), memories[series]
        if rows < _FEWEST_BLOCKS * _SHORTEST_BLOCK * tau:
            continue
        number = min(max(int(rows / (_LONG_BLOCK * tau)), _FEWEST_BLOCKS), _MOST_BLOCKS)
        starts = np.arange(number) * rows // number
        sums, sizes = (np.add.reduceat(a[series][used], starts) for a in (values, counts))
        scatter = np.sum((sums - sizes * sums.sum() / sizes.sum()) ** 2) * number / (number - 1)
        # Neighbouring blocks covary, which hides this share of an autoregression's variance.
        scatter /= 1 - (tau - 1 / tau) * (number + 1) / (2 * rows)
        dof[series] = 2 * sums.sum() ** 2 / scatter if scatter > 0 else sizes.sum()
        blocks[series] = number
    return Reference(dof, blocks)
