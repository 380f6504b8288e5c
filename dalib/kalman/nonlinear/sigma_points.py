"""Sigma points, and the moments of a function's values at them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dalib.core.errors import StepFailed
from dalib.core.inputs import Array, Matrix, Vector, as_positive, as_scalar
from dalib.core.matrix_algebra import axes, solve_lower, symmetrize
from dalib.kalman.nonlinear.weighted_sums import weighted_moments


class Rule(NamedTuple):
    """The 2n + 1 sigma points of N(0, I), and weights for the values of a function there.

    ``changes`` turns the values into the one at the centre, and the others less that one.
    ``weights`` turns those into their mean, above a matrix F whose Fᵀ F is their covariance. The
    first n rows of F are the slopes along the axes, and the other n hold the curvatures.
    """

    points: Matrix
    changes: Matrix
    weights: Matrix
    parameters: dict[str, float]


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
    return Rule(points, changes, weights, {"alpha": alpha, "beta": beta, "kappa": kappa})


def sigma_moments(
    f: Callable[[Array, int], Array], x: Vector, L: Matrix, rule: Rule, k: int = 0
) -> tuple[Vector, Matrix]:
    """The mean of f under N(x, L Lᵀ), and F with the covariance Fᵀ F."""
    values = f(x + rule.points.dot(L.T), k)
    moments = rule.weights.dot(rule.changes.dot(values))  # in this order, a constant is exact
    return moments[0], moments[1:]


def summed_moments(
    f: Callable[[Array, int], Array], x: Vector, L: Matrix, rule: Rule, k: int = 0
) -> tuple[Vector, Matrix]:
    """`sigma_moments` by `weighted_moments`, in units z with x + L z, so that L may be singular."""
    centre, zero, I = f(x[None], k)[0], np.zeros(len(x)), np.eye(len(x))

    def change(z: Vector) -> Vector:
        at_centre, at_point = f(np.array([x, x + L @ z]), k)  # together, to follow any angles
        return at_point - at_centre

    shift, _, slopes = weighted_moments(change, zero, I, **rule.parameters)
    # Subtracting the slopes' share from the whole covariance would leave round-off as curvature.
    _, missed, _ = weighted_moments(lambda z: change(z) - z @ slopes, zero, I, **rule.parameters)
    return centre + shift, np.vstack([slopes, axes(symmetrize(missed)).T])


MOMENTS = {"auto": sigma_moments, "plain": summed_moments}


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
