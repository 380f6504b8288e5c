"""Means and covariances of weighted particles."""

from typing import NamedTuple

import numpy as np

from dalib.core.inputs import Matrix, Vector
from dalib.core.matrix_algebra import square_root
from dalib.core.operator import Operator


class Moments(NamedTuple):
    mean: Vector
    var: Vector
    cov: Matrix | None


def moments(values: Matrix, w: Vector, operator: Operator, *, full: bool = False) -> Moments:
    """The moments of an operator's outputs (N, m); the covariance only if ``full``."""
    centre, offsets = _offsets(values, w, operator)
    shift, cov = offsets @ w, None
    if full:
        scaled = (offsets - shift[:, None]) * np.sqrt(w)
        cov = scaled @ scaled.T
    var = np.maximum(np.square(offsets, out=offsets) @ w - shift**2, 0.0)
    return Moments(operator.wrap(centre + shift), var, cov)


def cloud_root(values: Matrix, w: Vector, operator: Operator) -> Matrix:
    """An L with L Lᵀ the weighted covariance: (m, m), or (m, N) if that is smaller."""
    _, offsets = _offsets(values, w, operator)
    scaled = (offsets - (offsets @ w)[:, None]) * np.sqrt(w)
    return scaled if len(w) < len(scaled) else square_root(scaled @ scaled.T)


def _offsets(values: Matrix, w: Vector, operator: Operator) -> tuple[Vector, Matrix]:
    """A centre (m,), and each particle's offset from it, one to a column.

    The centre is the heaviest particle, so that copies of one particle have no variance at all.
    An angle's centre is turned from there to the mean direction.
    """
    centre = values[w.argmax()].copy()
    if angles := list(operator.angles):
        turns = values[:, angles] - centre[angles]
        centre[angles] += np.arctan2(w @ np.sin(turns), w @ np.cos(turns))
    # A variable to a row: NumPy is several times slower along a short last axis.
    return centre, operator.wrap(np.subtract(values.T, centre[:, None], order="C").T).T
