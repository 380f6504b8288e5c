"""The information form, which adds inverse covariances and so can start from none at all."""

from typing import Any, NamedTuple

import numpy as np

from dalib.bayes.updates import GaussianAnalysis, Update, analyse_observed
from dalib.core.ensemble import Ensemble
from dalib.core.errors import StepFailed
from dalib.core.gaussian import Gaussian, computed_gaussian
from dalib.core.inputs import Array, Matrix, Vector
from dalib.core.matrix_algebra import LOG_2PI, safe_cholesky, solve_spd, symmetrize
from dalib.core.model import StateSpaceModel
from dalib.kalman.forms.covariance import forecast_covariance

_CANCELLED = 1e-11  # a sum this much smaller than its terms is taken for zero


# The book shows this function, and its page is narrower than this file.
# fmt: off
def information_update(
    x: Vector, Y: Matrix, d: Vector, H: Matrix, R: Matrix
) -> Update:
    """Correct x, whose error has the information matrix Y = P⁻¹."""
    weights = solve_spd(R, H).T  # Hᵀ R⁻¹
    Lambda = Y + weights @ H
    K = solve_spd(Lambda, weights)
    return x + K @ d, Lambda, K
# fmt: on


class Spread(NamedTuple):
    """An error of covariance ``P``, plus any amount whatever of each column of ``unknown``.

    Those columns span the null space of the information matrix. Tracking them is safer than
    looking for zeros among its eigenvalues, and lets M and Q be singular.
    """

    P: Matrix
    unknown: Matrix


class Information:
    """The form itself."""

    def start(self, prior: Gaussian | Ensemble) -> Spread:
        unknown = np.isinf(prior.var)
        return Spread(np.nan_to_num(prior.cov, posinf=0.0), np.eye(len(unknown))[:, unknown])

    def forecast(self, spread: Spread, model: StateSpaceModel, k: int) -> Spread:
        M = model.dynamics.jacobian(model.prior.mean, k)
        unknown = _product(M, spread.unknown)
        unknown = unknown[:, unknown.any(axis=0)]
        P = symmetrize(forecast_covariance(spread.P, M, model.Q.matrix(k)))
        return Spread(P, unknown / np.abs(unknown).max(axis=0))

    def analyse(
        self, x: Vector, spread: Any, d: Vector, H: Matrix, R: Matrix, k: int
    ) -> GaussianAnalysis:
        S = H @ spread.P @ H.T + R
        analysis = analyse_observed(_update, x, spread, d, H, R, S)
        S = _unbounded(analysis.innovation_cov, _product(H, spread.unknown))
        return analysis._replace(innovation_cov=S)

    def covariance(self, spread: Spread) -> Matrix:
        return _unbounded(*spread)

    def belief(self, x: Vector, spread: Spread) -> Gaussian | None:
        return None if spread.unknown.size else computed_gaussian(x, spread.P)


def _update(
    x: Vector, spread: Spread, d: Vector, H: Matrix, R: Matrix
) -> tuple[Vector, Spread, Matrix, float]:
    n = len(x)
    known, _ = _annihilate(np.eye(n), spread.unknown.T)  # the combinations of finite variance
    C = known.T @ spread.P @ known
    Y = known @ _inverse(C, "the forecast covariance") @ known.T
    precision = _inverse(R, "R")
    unknown, _ = _annihilate(spread.unknown, H)
    # The information leaves the mean free along `unknown`. Holding some variables fixes it.
    _, moved = _annihilate(np.eye(n), unknown.T)
    P, K, block = np.zeros((n, n)), np.zeros(H.T.shape), np.ix_(moved, moved)
    log_det = _log_det(R)
    if moved.size:
        _, updated, K[moved] = information_update(x[moved], Y[block], d, H[:, moved], R)
        P[block] = _inverse(updated, "the analysis information")
        log_det += _log_det(updated) - _log_det(Y[block])
    increment, log_likelihood = K @ d, 0.0
    if not _product(H, spread.unknown).any():
        residual = d - H @ increment
        misfit = residual @ precision @ residual + increment @ Y @ increment
        log_likelihood = -0.5 * (misfit + log_det + len(d) * LOG_2PI)
    return x + increment, Spread(P, unknown), K, log_likelihood


def _log_det(C: Matrix) -> float:
    return float(np.linalg.slogdet(C)[1])


def _inverse(C: Matrix, what: str) -> Matrix:
    if not C.size:
        return C
    if safe_cholesky(C, 1e-14) is None:
        raise StepFailed(f'{what} is singular, or nearly so, and has no inverse. Use form="sqrt"')
    return symmetrize(solve_spd(C, np.eye(len(C))))


def _product(A: Array, B: Array) -> Array:
    """A B, with exact zeros where its terms cancel to round-off."""
    AB = A @ B
    return np.where(np.abs(AB) > _CANCELLED * (np.abs(A) @ np.abs(B)), AB, 0.0)


def _annihilate(B: Matrix, rows: Matrix) -> tuple[Matrix, Array]:
    """Combinations of B's columns that ``rows`` maps to zero, and the column each one came from.

    This is Gaussian elimination. Unlike an SVD, its decisions do not depend on units.
    """
    origin = np.arange(B.shape[1])
    for row in rows:
        if (g := _product(row, B)).any():
            terms = np.abs(row) @ np.abs(B)
            pivot = np.argmax(np.abs(g) / np.where(terms > 0, terms, 1))
            mix = np.eye(len(g))
            mix[pivot] = -g / g[pivot]
            B, origin = _product(B, np.delete(mix, pivot, axis=1)), np.delete(origin, pivot)
    return B, origin


def _unbounded(C: Matrix, unknown: Matrix) -> Matrix:
    """C with an infinite variance, and no covariances, for whatever ``unknown`` touches."""
    free = np.count_nonzero(unknown, axis=1) > 0
    return np.where(free[:, None] | free, np.diag(np.where(free, np.inf, 0.0)), C)
