"""Chapter 10: the extended filter against the unscented one, on the radar and the pendulum."""

import functools
import warnings
from typing import Any

import numpy as np

import dalib as da
from dalib.core.errors import ConvergenceWarning
from dalib.core.inputs import Matrix, Vector
from dalib.course.studies import Study, table
from dalib.kalman.nonlinear.weighted_sums import weighted_moments

FILTERS: dict[str, Any] = {"EKF": da.extended_kalman_filter, "UKF": da.unscented_kalman_filter}
RANGE_STD, TRUE_Q = 0.2, 0.01


@functools.cache
def _radar(range_std: float = RANGE_STD, q: float = TRUE_Q) -> da.StateSpaceModel:
    start = da.Gaussian([-100, 60, 0, -3], [20**2, 20**2, 1, 1])
    return da.models.range_and_bearing(q=q, R=[range_std**2, 0.3**2], prior=start)


@functools.cache
def _target(seed: int) -> tuple[Vector, Matrix]:
    """The final state, and the observations."""
    states, y = da.simulate(_radar(), steps=40, rng=seed)
    return states[-1], y


def _mixture(y: Matrix, *, fitted: bool, scatter: bool) -> da.Gaussian:
    """A filter with the tangent or the fitted line, and with or without the scatter in R."""
    model = _radar()
    belief, H = da.Gaussian(model.prior.mean, model.prior.cov), model.observation
    for row in y:
        forecast = da.extended_forecast(model, belief)  # the dynamics are linear
        x, P, centre = forecast.mean, forecast.cov, H(forecast.mean)
        shift, V, C = weighted_moments(functools.partial(_offset, H, centre), x, P)
        slope = np.linalg.solve(P, C).T
        R = model.R.matrix() + scatter * (V - slope @ C)
        if not fitted:
            shift, slope = 0 * shift, H.jacobian(x)
        K = np.linalg.solve(slope @ P @ slope.T + R, slope @ P).T
        A = np.eye(len(x)) - K @ slope
        belief = da.Gaussian(x + K @ H.wrap(row - centre - shift), A @ P @ A.T + K @ R @ K.T)
    return belief


def _offset(H: da.Operator, centre: Vector, x: Vector) -> Vector:
    return H.wrap(H(x) - centre)


def track(method: str, range_std: float, q: float, seed: int) -> dict[str, float]:
    """The final error in position, and the final NEES / n, for one target."""
    truth, y = _target(seed)
    if method in FILTERS:
        last = FILTERS[method](_radar(range_std, q), y).final
    elif method == "iterated EKF":
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            last = da.extended_kalman_filter(_radar(), y, iterations=5).final
    else:
        fitted = {"UKF without scatter": True, "EKF with scatter": False}[method]
        last = _mixture(y, fitted=fitted, scatter=not fitted)
    e = last.mean - truth
    return {"miss": float(np.hypot(*e[:2])), "nees": float(e @ np.linalg.solve(last.cov, e) / 4)}


def mean_miss(method: str, range_std: float, q: float) -> dict[str, float]:
    """The score of one setting, on 150 targets that are used for nothing else."""
    misses = [track(method, range_std, q, seed)["miss"] for seed in range(1000, 1150)]
    return {"miss": float(np.mean(misses))}


def settings() -> list[dict[str, Any]]:
    """The same grid for both filters. It starts at the true range error and the true q."""
    return [
        {"method": method, "range_std": range_std, "q": q}
        for method in FILTERS
        for range_std in (RANGE_STD, 0.6, 2.0, 6.0, 20.0)
        for q in (TRUE_Q, 0.03, 0.3)
    ]


def rivals() -> list[dict[str, Any]]:
    """Each filter as it comes and at its best setting, and three variants, on 400 targets."""
    names = [*FILTERS, "iterated EKF", "EKF with scatter", "UKF without scatter"]
    entries = [{"method": name, "range_std": RANGE_STD, "q": TRUE_Q} for name in names]
    best = table("10-tuning").sort_values("miss").drop_duplicates("method").drop(columns="miss")
    tuned = [{str(key): value for key, value in row.items()} for row in best.to_dict("records")]
    entries += [entry for entry in tuned if entry not in entries]
    return [{**entry, "seed": seed} for entry in entries for seed in range(400)]


def swing(seed: int) -> dict[str, float]:
    """Each filter's mean error in angle over the last second, and its spread after five steps."""
    model = da.models.pendulum(prior=da.Gaussian([1.8, 0], 1))
    states, y = da.simulate(model, steps=500, rng=seed)
    scores = {}
    for name, method in FILTERS.items():
        run = method(model, y)
        scores[f"{name}_error"] = float(np.abs(run.mean - states)[-100:, 0].mean())
        scores[f"{name}_early_std"] = float(run.std[4, 0])
    return scores


STUDIES = {
    "10-tuning": Study(settings, mean_miss),
    "10-radar": Study(rivals, track),
    "10-pendulums": Study(lambda: [{"seed": seed} for seed in range(400)], swing),
}
