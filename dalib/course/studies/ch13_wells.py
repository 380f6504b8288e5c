"""Chapter 13: which well is the ball in? Particles and an ensemble, against the grid filter."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import dalib as da
from dalib.course.studies import Study, table


def run(members: int, inflation: float, seed: int) -> dict[str, float]:
    """The mean error of each filter's probability that x > 0, on one record."""
    well = da.models.double_well(dt=0.25, Q=0.3**2, R=0.2**2, sensor=0.1)
    y, axis = da.simulate(well, steps=60, rng=seed)[1], np.linspace(-4.49, 4.49, 450)
    density = np.asarray(da.grid_filter(well, y, axis).density)
    exact = 0.02 * density[:, axis > 0].sum(axis=1)

    def error(estimate: Any, weights: Any = None) -> float:
        upper = np.average(estimate.members[..., 0] > 0, axis=1, weights=weights)
        return float(np.abs(upper - exact).mean())

    options: dict[str, Any] = {"members": members, "scheme": "stochastic", "store": "members"}
    with warnings.catch_warnings(action="ignore"):  # of collapse, which the score shows
        cloud = da.particle_filter(well, y, particles=members, store="members", rng=seed)
    return {
        "plain": error(da.ensemble_kalman_filter(well, y, rng=seed, **options)),
        "inflated": error(
            da.ensemble_kalman_filter(well, y, inflation=inflation, rng=seed, **options)
        ),
        "particles": error(cloud, cloud.weights),
        "half": float(np.abs(0.5 - exact).mean()),
    }


def tuning() -> Iterator[dict[str, Any]]:
    """Five inflations, on the same thirty records."""
    for inflation in (1.1, 1.3, 1.5, 1.7, 2.0):
        for seed in range(100, 130):
            yield {"members": 1000, "inflation": inflation, "seed": seed}


def scoring() -> Iterator[dict[str, Any]]:
    """Three sizes at the best inflation, on sixty other records."""
    best = float(table("13-wells-tuning").groupby("inflation")["inflated"].mean().idxmin())
    for members in (100, 1000, 10_000):
        for seed in range(200, 260):
            yield {"members": members, "inflation": best, "seed": seed}


STUDIES = {"13-wells-tuning": Study(tuning, run), "13-wells": Study(scoring, run)}
