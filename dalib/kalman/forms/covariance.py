"""The forms of the Kalman filter that carry the covariance itself.

A form holds a belief in its own way, and knows how to forecast and analyse it.
"""

from typing import Any, Protocol

import numpy as np

from dalib.bayes.updates import (
    GaussianAnalysis,
    Update,
    analyse,
    analyse_observed,
    joseph_covariance,
    one_at_a_time,
)
from dalib.core.ensemble import Ensemble
from dalib.core.errors import StepFailed
from dalib.core.gaussian import Gaussian, computed_gaussian
from dalib.core.inputs import Array, Matrix, Vector
from dalib.core.matrix_algebra import EPS, log_density, safe_cholesky, solve_spd, symmetrize
from dalib.core.model import StateSpaceModel


class Form(Protocol):
    """``spread`` is whatever the form keeps in place of the covariance."""

    round_off: float  # the share of a forecast variance below which an analysis cannot see

    def start(self, prior: Gaussian | Ensemble) -> Any:
        """The spread of the prior."""

    def forecast(self, spread: Any, model: StateSpaceModel, k: int) -> Any:
        """The spread after the step that arrives at row ``k``."""

    def analyse(
        self, x: Vector, spread: Any, d: Vector, H: Matrix, R: Matrix, k: int
    ) -> GaussianAnalysis:
        """The analysis, with its spread as ``cov``. ``d`` is NaN where ``y`` is missing."""

    def covariance(self, spread: Any) -> Matrix:
        """The covariance, to report it."""

    def belief(self, x: Vector, spread: Any) -> Gaussian | None:
        """A prior from which a later run can continue."""


def forecast_covariance(P: Matrix, M: Matrix, Q: Matrix) -> Matrix:
    """Carry the error covariance P through one step of the model."""
    return M @ P @ M.T + Q


def short_update(x: Vector, P: Matrix, d: Vector, H: Matrix, R: Matrix) -> Update:
    """The cheapest update. It is right only if the gain is exactly optimal."""
    HP = H @ P
    K = solve_spd(HP @ H.T + R, HP).T
    return x + K @ d, P - K @ HP, K


class Joseph:
    """P, updated with the Joseph formula."""

    round_off = EPS

    def start(self, prior: Gaussian | Ensemble) -> Matrix:
        return prior.cov

    def forecast(self, spread: Matrix, model: StateSpaceModel, k: int) -> Matrix:
        M = model.dynamics.jacobian(model.prior.mean, k)
        return symmetrize(forecast_covariance(spread, M, model.Q.matrix(k)))

    def analyse(
        self, x: Vector, spread: Any, d: Vector, H: Matrix, R: Matrix, k: int
    ) -> GaussianAnalysis:
        return analyse(x, spread, d, H, R)

    def covariance(self, spread: Matrix) -> Matrix:
        return spread

    def belief(self, x: Vector, spread: Matrix) -> Gaussian:
        return computed_gaussian(x, spread)


class Serial(Joseph):
    """P, updated with one decorrelated observation at a time."""

    def analyse(
        self, x: Vector, spread: Any, d: Vector, H: Matrix, R: Matrix, k: int
    ) -> GaussianAnalysis:
        return analyse_observed(one_at_a_time, x, spread, d, H, R, H @ spread @ H.T + R)


class Short(Joseph):
    """P, updated as (I - K H) P, with no protection against round-off."""

    def analyse(
        self, x: Vector, spread: Any, d: Vector, H: Matrix, R: Matrix, k: int
    ) -> GaussianAnalysis:
        return analyse_observed(self._update, x, spread, d, H, R, H @ spread @ H.T + R)

    def _update(self, x: Vector, P: Matrix, d: Vector, H: Matrix, R: Matrix) -> tuple[Any, ...]:
        if safe_cholesky(R, 1e-12) is None:  # S may be singular by rights
            return one_at_a_time(x, P, d, H, R)
        if (L := safe_cholesky(H @ P @ H.T + R, 0.0)) is not None:
            x, updated, K = short_update(x, P, d, H, R)
            if (updated.diagonal() > 0)[P.diagonal() > 0].all():
                return x, symmetrize(updated), K, float(log_density(L, d))
        raise StepFailed('round-off has destroyed a variance in the short form. Use form="sqrt"')


class GivenGain(Joseph):
    """The true error covariance of a filter that uses the user's gains, (T or 1, n, p)."""

    def __init__(self, gains: Array) -> None:
        self.gains = gains

    def analyse(
        self, x: Vector, spread: Any, d: Vector, H: Matrix, R: Matrix, k: int
    ) -> GaussianAnalysis:
        K = self.gains[k % len(self.gains)] * ~np.isnan(d)
        P = joseph_covariance(spread, K, H, R)
        return GaussianAnalysis(
            x + K @ np.nan_to_num(d), P, K, symmetrize(H @ spread @ H.T + R), 0.0
        )
