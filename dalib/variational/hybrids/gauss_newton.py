"""The minimum of a cost over the weights w of an ensemble's anomalies, with no derivatives.

The notation is that of `dalib.ensemble.updates`: Y and d are whitened.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dalib.core.inputs import Matrix, Vector
from dalib.ensemble.fast import fast_transform
from dalib.ensemble.finite_size import finite_size_factor
from dalib.ensemble.whitening import Whitened

# A step this short, in standard deviations of the analysis, ends the iterations.
_SETTLED = 0.01


class Minimum(NamedTuple):
    """The analysis has the mean x + X w and the anomalies X W."""

    w: Vector
    W: Matrix
    factor: float  # by which the finite-size prior widened X
    steps: int
    last_step: float  # its length, in standard deviations of the analysis


def gauss_newton_step(w: Vector, Y: Matrix, d: Vector) -> tuple[Vector, Matrix]:
    """The next weights ξ and transform W, from the misfit d and its slopes Y at ξ = w."""
    X = np.eye(len(w))  # the prior anomalies of ξ itself
    return fast_transform(X, Y, d + Y @ w)


def minimise_in_span(
    rerun: Callable[[Vector, Matrix], tuple[Matrix, Vector]],
    X: Matrix,
    Y: Matrix,
    d: Vector,
    iterations: int,
    finite_size: bool,
) -> Minimum:
    """Start from the forecast's Y and d. ``rerun(w, W)`` gives those of a corrected ensemble."""
    w, W, span = np.zeros(X.shape[1]), np.eye(X.shape[1]), _row_space(X)
    for steps in range(1, iterations + 1):
        if steps > 1:
            Y, d = rerun(w, W)
            # Y W⁻¹, but fitted only to weights that move the state. With members to spare the rest
            # of Y is curvature, which W⁻¹ would magnify at every step.
            Y = np.linalg.lstsq((span @ W).T, Y.T)[0].T @ span
        factor = finite_size_factor(Whitened(Y, d + Y @ w)) if finite_size else 1.0
        following, W = (factor * A for A in gauss_newton_step(w / factor, factor * Y, d))
        step, w = following - w, following
        length = float(np.hypot(np.linalg.norm(step) / factor, np.linalg.norm(Y @ step)))
        if length < _SETTLED:
            break
    return Minimum(w, W, factor, steps, length)


def _row_space(X: Matrix) -> Matrix:
    """Orthonormal rows that span those of X, judged whatever their units."""
    sizes = np.linalg.norm(X, axis=1, keepdims=True)
    _, s, Vt = np.linalg.svd(X / np.where(sizes > 0, sizes, 1.0), full_matrices=False)
    return Vt[s > 1e-12 * s[0]]
