"""Sigma points, and the moments of a function's values at them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dalib.core.errors import StepFailed
from dalib.core.inputs import Array, Matrix, Vector, as_positive, as_scalar
from dalib.core.matrix_algebra import safe_cholesky, scaled_eigh, solve_lower


class Rule(NamedTuple):
    """The 2n + 1 sigma points of N(0, I), and weights for the values of a function there.

    ``changes`` turns the values into the one at the centre, and the others less that one.
    ``weights`` turns those into their mean, above a matrix F whose Fᵀ F is their covariance. The
    first n rows of F are the slopes along the axes, and the other n hold the curvatures.
    """

    points: Matrix
    changes: Matrix
    weights: Matrix


def unscented_rule(n: int, alpha: float, beta: float, kappa: float) -> Rule:
    """The scaled rule in ``n`` dimensions, for a user's parameters."""
    alpha, beta = as_positive(alpha, "alpha"), as_scalar(beta, "beta")
    if (kappa := as_scalar(kappa, "kappa")) <= -n:
        raise ValueError(f"kappa is {kappa:g}; expected more than -{n}, for {n} variables")
    if beta < (least := -(alpha**2) * kappa / n + 0.0):
        raise ValueError(
            f"beta is {beta:g}, with which these sigma points can give a negative variance; for "
            f"{n} variables expected at least -alpha² kappa / {n} = {least:g}"
        )
    radius, I = alpha * math.sqrt(n + kappa), np.eye(n)
    points = radius * np.vstack([np.zeros(n), I, -I])
    slopes, bends = points.T / (2 * radius**2), np.abs(points.T) / (2 * radius**3)
    mean = bends.sum(axis=0)
    # The curvatures enter the covariance by their scatter, and by their sum, the shift of the mean.
    curvatures = radius * (bends - mean / n) + math.sqrt((beta - least) / n) * mean
    weights, changes = np.vstack([mean, slopes, curvatures]), np.eye(2 * n + 1)
    weights[0, 0], changes[1:, 0] = 1, -1
    return Rule(points, changes, weights)


def sigma_moments(
    f: Callable[[Array, int], Array], x: Vector, L: Matrix, rule: Rule, k: int = 0
) -> tuple[Vector, Matrix]:
    """The mean of f under N(x, L Lᵀ), and F with the covariance Fᵀ F."""
    values = f(x + rule.points.dot(L.T), k)
    moments = rule.weights.dot(rule.changes.dot(values))  # in this order, a constant is exact
    return moments[0], moments[1:]


def axes(P: Matrix) -> Matrix:
    """The square root along whose columns the points lie: Cholesky's, where that exists.

    A variable without variance has a column of zeros. If the others are dependent, the columns are
    the principal axes of their correlations, again with zeros for those of no length.
    """
    if (L := safe_cholesky(P, 1e-12)) is not None:
        return L
    L, live = np.zeros_like(P), P.diagonal() > 0
    if not np.isfinite(P).all():
        raise FloatingPointError("the covariance is no longer finite")
    if not live.any():
        return L
    if (block := safe_cholesky(P[np.ix_(live, live)], 1e-12)) is not None:
        L[np.ix_(live, live)] = block
        return L
    w, V, std = scaled_eigh(P)
    return std[:, None] * V * np.sqrt(w)


def per_unit_state(slopes: Matrix, L: Matrix) -> Matrix:
    """A matrix A with ``A L = slopesᵀ``, for the ``L`` of `axes`."""
    used, std = L.any(axis=0), np.linalg.norm(L, axis=1)
    live = std > 0
    A, block = np.zeros(slopes.T.shape), L[np.ix_(live, used)]
    if not block.size:
        return A
    if used.sum() == live.sum() and not np.triu(block, 1).any():
        A[:, live] = slopes[used].T @ solve_lower(block, np.eye(len(block)))
    else:
        scaled = block / std[live, None]  # its columns are orthogonal
        A[:, live] = slopes[used].T @ (scaled / (scaled**2).sum(axis=0)).T / std[live]
    return A


def unwrapped(
    f: Callable[[Array, int], Array],
    wrap: Callable[[Array], Array],
    state_angles: tuple[int, ...],
    points: Matrix,
    k: int,
) -> Matrix:
    """``f(points, k)``, with each angle among the values put on the turn that the centre leads to.

    A point may be more than half a turn from the centre, in an angle of the state. It would pass
    for a near one, so ``f`` is followed out to it in steps.
    """
    centre = points[0]
    reach = np.abs(points - centre)[:, state_angles].max(initial=0.0)
    if reach > 32 * np.pi:
        raise StepFailed(
            f"the sigma points are {reach / (2 * np.pi):.3g} turns from the mean of an angle. "
            "Narrow its prior: an angle that is wholly unknown has a variance of only π²/3"
        )
    steps, values = math.ceil(reach / (np.pi / 2)), f(points, k)
    near = values[0]
    for i in range(1, steps):
        near = near + wrap(f(centre + i / steps * (points - centre), k) - near)
    change = values - near
    return values + (wrap(change) - change)
