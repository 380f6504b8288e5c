"""A regular grid over the state space, and Gaussians laid onto it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dalib.core.covariance import Covariance
from dalib.core.inputs import Array, Matrix, Vector, as_vector
from dalib.core.matrix_algebra import log_density, safe_cholesky
from dalib.core.memory import require_memory


class Lattice:
    """The G points of a grid, as rows of ``points``. ``wrap`` wraps those that are angles."""

    def __init__(self, grid: Any, n: int, wrap: Callable[[Array], Array], too_big: str) -> None:
        several = np.iterable(grid) and any(np.ndim(axis) for axis in grid)
        axes = [as_vector(axis, "grid") for axis in (grid if several else [grid])]
        if len(axes) != n:
            raise ValueError(f"grid has {len(axes)} axes; expected one for each of {n} variables")
        for axis in axes:
            gaps = np.diff(axis)
            if len(axis) < 3 or gaps.min() <= 0 or np.ptp(gaps) > 1e-3 * gaps.mean():
                raise ValueError(
                    "grid must have 3 or more evenly spaced, increasing points an axis"
                )
        self.shape = tuple(len(axis) for axis in axes)
        require_memory([(*self.shape, n)], too_big)
        self.spacing = np.array([np.ptp(axis) / (len(axis) - 1) for axis in axes])
        self.points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, n)
        low, high = self.points[0], self.points[-1]
        span = high - low + self.spacing
        closed = np.abs(wrap(span)) < self.spacing / 2  # an axis that is a whole turn has no edge
        self.edge = (((self.points == low) | (self.points == high)) & ~closed).any(axis=1)
        self._wrap = wrap
        self._last: tuple[Matrix, Matrix, Matrix] | None = None

    def density(self, mass: Vector) -> Array:
        """The density at the points, in the grid's shape, from the probabilities of the cells."""
        return mass.reshape(self.shape) / self.spacing.prod()

    def transition(self, moved: Matrix, Q: Covariance, k: int) -> Matrix:
        """p(cell i | cell j), where point j moves to ``moved[j]``. Reused while nothing changes."""
        if not np.isfinite(moved).all():
            raise FloatingPointError("the dynamics are not finite at some points")
        cov, last = Q.matrix(k), self._last
        if last is None or not (np.array_equal(moved, last[0]) and np.array_equal(cov, last[1])):
            last = self._last = moved, cov, self.spread(moved, cov, "Q")
        return last[2]

    def spread(self, centres: Matrix, cov: Matrix, name: str) -> Matrix:
        """The probability (G, m) of each cell under N(centre, cov), for each of m centres."""
        noisy = cov.diagonal() > 0
        L = None
        if noisy.any():
            L = safe_cholesky(cov[np.ix_(noisy, noisy)], 1e-12)
            if L is None:
                raise ValueError(
                    f"{name} confines the state to a slanted line or plane, which a grid cannot "
                    "hold; expected its variables of non-zero variance to have a density"
                )
            # At 0.7 spacings, a Gaussian's sum over the points is 1 to within 1e-4.
            if (L.diagonal() < 0.7 * self.spacing[noisy]).any():
                raise ValueError(
                    f"grid has the spacing {self.spacing[noisy]}, too coarse for {name}; "
                    f"expected at most its standard deviations, {L.diagonal()}"
                )
        mass = np.empty((len(centres), len(self.points)))
        for row, centre in zip(mass, centres, strict=True):
            offsets = self._wrap(self.points - centre)
            shares = np.maximum(0, 1 - np.abs(offsets[:, ~noisy]) / self.spacing[~noisy])
            row[:] = shares.prod(axis=1)
            if L is not None:
                row *= np.exp(log_density(L, offsets[:, noisy])) * self.spacing[noisy].prod()
        return mass.T
