"""Chapter 11: three analysis schemes on Lorenz-63, tuned on some seeds and scored on others."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

import dalib as da
from dalib.course.studies import Study, table
from dalib.diagnostics import crps, rmse, spread

STEPS, SPIN_UP = 200, 20
FACTORS = [1, 1.01, 1.02, 1.05, 1.1, 1.2, 1.4]
VARIANTS: dict[str, dict[str, Any]] = {
    "stochastic": {"scheme": "stochastic"},
    "transform": {"scheme": "etkf"},
    "rotated transform": {"scheme": "etkf", "rotate": True},
}


def tuning_cases() -> Iterator[dict[str, Any]]:
    """Every variant with every inflation."""
    for variant, inflation, seed in product(VARIANTS, FACTORS, range(12)):
        yield {"variant": variant, "inflation": inflation, "seed": seed}


def scoring_cases() -> Iterator[dict[str, Any]]:
    """Every variant with the inflation that had the least mean error, on new seeds."""
    means = table("11-tuning").groupby(["variant", "inflation"])["rmse"].mean()
    for variant, seed in product(VARIANTS, range(100, 140)):
        yield {"variant": variant, "inflation": means[variant].idxmin(), "seed": seed}


def run(variant: str, inflation: float, seed: int) -> dict[str, float]:
    """The scores of one twin experiment with twenty members."""
    step, rng = da.models.lorenz63(dt=0.025, substeps=10), np.random.default_rng(seed)
    model = da.StateSpaceModel(step, 1, 0, 2, da.Gaussian([1.509, -1.531, 25.46], 0.5))
    truth, y = da.simulate(model, steps=STEPS, rng=rng)
    estimate = da.ensemble_kalman_filter(
        model, y, members=20, inflation=inflation, store="members", rng=rng, **VARIANTS[variant]
    )
    scores = {
        "rmse": rmse(estimate, truth),
        "spread": spread(estimate),
        "crps": crps(estimate, truth),
    }
    return {name: values[SPIN_UP:].mean() for name, values in scores.items()}


STUDIES = {"11-tuning": Study(tuning_cases, run), "11-scores": Study(scoring_cases, run)}
