"""The square-root form: a factor L of P = L Lᵀ is carried, and only ever rotated."""

from typing import Any

import numpy as np

from dalib.bayes.updates import GaussianAnalysis, analyse_observed, require_agreement
from dalib.core.ensemble import Ensemble
from dalib.core.gaussian import Gaussian, computed_gaussian
from dalib.core.inputs import Array, Matrix, Vector
from dalib.core.matrix_algebra import EPS, log_density, safe_cholesky, solve_lower, square_root
from dalib.core.model import StateSpaceModel


def large_columns_first(A: Matrix) -> Array:
    """The order in which QR must meet the columns of A to keep the small ones accurate."""
    size = np.abs(A).max(axis=1, keepdims=True)  # so that the units of a row do not matter
    return np.argsort(-np.abs(A / np.where(size > 0, size, 1)).max(axis=0), kind="stable")


def triangularize(A: Matrix) -> Matrix:
    """The lower triangular L with L Lᵀ = A Aᵀ, found by rotating the columns of A."""
    L = np.transpose(np.linalg.qr(A[:, large_columns_first(A)].T, mode="r"))
    return L * np.where(L.diagonal() < 0, -1, 1)


def sqrt_forecast(L: Matrix, M: Matrix, root_Q: Matrix) -> Matrix:
    """A square root of M P Mᵀ + Q."""
    return triangularize(np.hstack([M @ L, root_Q]))


# The book shows this function, and its page is narrower than this file.
# fmt: off
def sqrt_update(
    L: Matrix, H: Matrix, root_R: Matrix
) -> tuple[Matrix, Matrix, Matrix]:
    """A square root of S, the gain times that root, and a square root of Pᵃ."""
    p, n = H.shape
    A = triangularize(np.block([[root_R, H @ L], [np.zeros((n, p)), L]]))
    return A[:p, :p], A[p:, :p], A[p:, p:]
# fmt: on


class SquareRoot:
    """The form itself. Products L Lᵀ are made for the result, and never fed back."""

    round_off = 1e-26

    def start(self, prior: Gaussian | Ensemble) -> Matrix:
        return prior._cov._factor()

    def forecast(self, spread: Matrix, model: StateSpaceModel, k: int) -> Matrix:
        return sqrt_forecast(
            spread, model.dynamics.jacobian(model.prior.mean, k), model.Q._factor(k)
        )

    def analyse(
        self, x: Vector, spread: Any, d: Vector, H: Matrix, R: Matrix, k: int
    ) -> GaussianAnalysis:
        HL = H @ spread
        return analyse_observed(_update, x, spread, d, H, R, HL @ HL.T + R)

    def covariance(self, spread: Matrix) -> Matrix:
        return spread @ spread.T

    def belief(self, x: Vector, spread: Matrix) -> Gaussian:
        return computed_gaussian(x, self.covariance(spread), root=spread)


def _update(
    x: Vector, L: Matrix, d: Vector, H: Matrix, R: Matrix
) -> tuple[Vector, Matrix, Matrix, float]:
    root_S, KS, updated = sqrt_update(L, H, square_root(R))
    if safe_cholesky(R, 1e-12) is None:
        std, noise = np.linalg.norm(L, axis=1), 100 * (len(x) + len(d)) * EPS
        reach = np.abs(H) @ std + np.sqrt(R.diagonal())
        if (repeats := np.flatnonzero(root_S.diagonal() <= noise * reach)).size:
            # Observation j has no error and says what is known already: it can only agree.
            j = repeats[0]
            implied = root_S[j, :j] @ solve_lower(root_S[:j, :j], d[:j]) if j else 0.0
            require_agreement(d[j] - implied, np.abs(H[j]) @ np.abs(x) + reach[j] + abs(d[j]))
            others = np.where(np.arange(len(d)) == j, np.nan, d)
            rest = analyse_observed(_update, x, L, others, H, R, R)
            return rest.mean, rest.cov, rest.gain, rest.log_likelihood
        updated[np.linalg.norm(updated, axis=1) <= noise * std] = 0.0
    K = KS @ solve_lower(root_S, np.eye(len(d)))
    return x + KS @ solve_lower(root_S, d), updated, K, float(log_density(root_S, d))
