"""The information form, which adds inverse covariances."""

from typing import Any

import numpy as np

from dalib.bayes.updates import GaussianAnalysis, Update, analyse_observed, one_at_a_time
from dalib.core.errors import StepFailed
from dalib.core.inputs import Matrix, Vector
from dalib.core.matrix_algebra import LOG_2PI, safe_cholesky, solve_spd, symmetrize
from dalib.kalman.forms.covariance import Joseph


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


class Information(Joseph):
    """P, updated by adding to its inverse."""

    def analyse(
        self, x: Vector, spread: Any, d: Vector, H: Matrix, R: Matrix, k: int
    ) -> GaussianAnalysis:
        return analyse_observed(_update, x, spread, d, H, R, H @ spread @ H.T + R)


def _update(
    x: Vector, P: Matrix, d: Vector, H: Matrix, R: Matrix
) -> tuple[Vector, Matrix, Matrix, float]:
    if safe_cholesky(R, 1e-14) is None:  # a perfect observation has no finite information
        return one_at_a_time(x, P, d, H, R)
    Y = _inverse(P, "the forecast covariance")
    xa, updated, K = information_update(x, Y, d, H, R)
    increment, residual = K @ d, d - H @ K @ d
    misfit = residual @ solve_spd(R, residual) + increment @ Y @ increment
    log_det = _log_det(R) + _log_det(updated) - _log_det(Y)
    log_likelihood = -0.5 * (misfit + log_det + len(d) * LOG_2PI)
    return xa, _inverse(updated, "the analysis information"), K, log_likelihood


def _log_det(C: Matrix) -> float:
    return float(np.linalg.slogdet(C)[1])


def _inverse(C: Matrix, what: str) -> Matrix:
    if safe_cholesky(C, 1e-14) is None:
        raise StepFailed(f'{what} is singular, or nearly so, and has no inverse. Use form="sqrt"')
    return symmetrize(solve_spd(C, np.eye(len(C))))
