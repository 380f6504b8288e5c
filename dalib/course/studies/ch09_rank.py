"""Chapter 9: how many columns the square root of the extended filter needs on Lorenz-96."""

from typing import Any

import numpy as np

import dalib as da
from dalib.course.studies import Study, table

RANKS = (8, 12, 14, 16, 20, 40)
INFLATIONS = (1.0, 1.03, 1.06, 1.12, 1.25, 1.6)
LARGER = (2.5, 4.0, 8.0)  # for the lowest ranks, whose best factor would be the last of the others


def twin(rank: int, inflation: float, seed: int) -> dict[str, float]:
    """The actual and the claimed error over the last 200 of 500 steps."""
    rng = np.random.default_rng(seed)
    start = da.models.lorenz96(substeps=200)(rng.normal(2, 3, 40))
    weather = da.models.lorenz96(n=40, dt=0.05)
    model = da.StateSpaceModel(weather, 1, Q=0, R=1, prior=da.Gaussian(start, 0.1))
    states, y = da.simulate(model, steps=500, rng=rng)
    run = da.extended_kalman_filter(
        model, y, inflation=inflation, rank=rank if rank < model.n else None, store="variances"
    )
    return {
        "error": float(da.diagnostics.rmse(run, states)[-200:].mean()),
        "claimed": float(da.diagnostics.spread(run)[-200:].mean()),
    }


def tuning() -> list[dict[str, Any]]:
    """Every inflation at every rank, on three twins."""
    return [
        {"rank": rank, "inflation": inflation, "seed": seed}
        for rank in RANKS
        for inflation in INFLATIONS + (LARGER if rank <= 12 else ())
        for seed in range(100, 103)
    ]


def scoring() -> list[dict[str, Any]]:
    """Each rank with its best inflation, and the full filter with none, on ten other twins."""
    errors = table("09-tuning").pivot_table("error", "inflation", "rank", aggfunc="mean")
    settings = [(rank, float(errors[rank].idxmin())) for rank in RANKS] + [(40, 1.0)]
    return [
        {"rank": rank, "inflation": inflation, "seed": seed}
        for rank, inflation in settings
        for seed in range(10)
    ]


STUDIES = {"09-tuning": Study(tuning, twin), "09-rank": Study(scoring, twin)}
