"""Chapter 13: particles with jitter against ensemble Kalman filters, on Lorenz-63."""

import warnings
from collections.abc import Iterator
from typing import Any

import dalib as da
from dalib.course.studies import Study, table

SETTINGS = {
    "particles, jitter": (0.25, 0.5, 0.9, 1.5, 2.5),
    "EnKF, 10 members": (1.0, 1.02, 1.05, 1.1, 1.2),
    "EnKF, 800 members": (1.0, 1.02, 1.05),
}


def run(method: str, setting: float, seed: int) -> dict[str, float]:
    """One twin experiment. ``setting`` is the jitter of particles, or an ensemble's inflation."""
    prior = da.Gaussian([1.509, -1.531, 25.46], 2)
    model = da.StateSpaceModel(da.models.lorenz63(substeps=25), 1, Q=0, R=2, prior=prior)
    truth, y = da.simulate(model, steps=80, rng=seed)
    if method.startswith("particles"):
        with warnings.catch_warnings(action="ignore"):  # of collapse, which the score shows
            cloud = da.particle_filter(
                model, y, particles=800, threshold=0.2, jitter=setting, rng=seed
            )
        return {"rmse": float(da.diagnostics.rmse(cloud, truth)[20:].mean())}
    options: dict[str, Any] = {"members": 10, "rotate": True}
    if "800" in method:
        options = {"members": 800, "scheme": "stochastic"}
    ensemble = da.ensemble_kalman_filter(model, y, inflation=setting, rng=seed, **options)
    return {"rmse": float(da.diagnostics.rmse(ensemble, truth)[20:].mean())}


def tuning() -> Iterator[dict[str, Any]]:
    """Several settings of each method, on the same twelve truths."""
    for method, settings in SETTINGS.items():
        for setting in settings:
            for seed in range(100, 112):
                yield {"method": method, "setting": setting, "seed": seed}


def scoring() -> Iterator[dict[str, Any]]:
    """Each method at the setting with the least mean error, on forty other truths."""
    errors = table("13-jitter-tuning").groupby(["method", "setting"])["rmse"].mean()
    best = {method: float(errors[method].idxmin()) for method in SETTINGS}
    for method, setting in {"particles, no jitter": 0.0, **best}.items():
        for seed in range(200, 240):
            yield {"method": method, "setting": setting, "seed": seed}


STUDIES = {"13-jitter-tuning": Study(tuning, run), "13-jitter": Study(scoring, run)}
