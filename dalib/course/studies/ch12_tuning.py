"""Chapter 12: ensemble filters on Lorenz-96, each tuned on some seeds and scored on others."""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import product
from typing import Any

import numpy as np

import dalib as da
from dalib.course.studies import Study, table
from dalib.diagnostics import rmse, spread

STEPS, SPIN_UP = 300, 80
SCORING_SEEDS = range(100, 120)

# A contender is a method in a situation. Its settings are tuned; a half-width of 0 is no taper.
CONTENDER = ["method", "members", "prior_var", "sensors"]
SETTINGS = ["half_width", "inflation", "relaxation"]

_LOCAL_GRIDS: dict[int, tuple[Sequence[float], Sequence[float]]] = {
    4: ([1, 2, 3, 4, 6], [1.02, 1.05, 1.1, 1.2, 1.3]),
    7: ([2, 4, 7, 10, 14], [1, 1.02, 1.04, 1.07, 1.1, 1.3]),
    14: ([7, 10, 14, 20, 40], [1, 1.01, 1.02, 1.04]),
    20: ([10, 20, 40], [1, 1.01, 1.02, 1.04]),
    28: ([10, 20, 40], [1, 1.01, 1.02]),
}
_GLOBAL_GRID = [1, 1.01, 1.02, 1.04, 1.07, 1.1, 1.2]


def _case(*values: Any) -> dict[str, Any]:
    return dict(zip([*CONTENDER, *SETTINGS, "seed"], values, strict=True))


def _grid(
    contender: tuple[str, int, float, int],
    widths: Sequence[float],
    factors: Sequence[float],
    shares: Sequence[float] = (0,),
    seeds: int = 4,
) -> Iterator[dict[str, Any]]:
    for settings in product(widths, factors, shares, range(seeds)):
        yield _case(*contender, *settings)


def tuning_cases() -> Iterator[dict[str, Any]]:
    """Every contender at every point of its grid."""
    for members, (widths, factors) in _LOCAL_GRIDS.items():
        yield from _grid(("local", members, 0.1, 40), widths, factors)
    for members in (4, 7):
        yield from _grid(("global", members, 0.1, 40), [0], [1, 1.1, 1.4, 2, 3, 5, 10, 30])
    yield from _grid(("global", 14, 0.1, 40), [0], [1, 1.04, 1.1, 1.2, 1.3, 1.4, 2])
    for members, prior_var in [(20, 0.1), (20, 1), (28, 0.1)]:
        yield from _grid(("global", members, prior_var, 40), [0], _GLOBAL_GRID, seeds=8)
    widths = [2, 4, 7, 10]
    yield from _grid(("inflation", 7, 0.1, 20), widths, [1, 1.01, 1.02, 1.04, 1.1])
    yield from _grid(("relaxation", 7, 0.1, 20), widths, [1], [0.1, 0.2, 0.3, 0.5, 0.7])


def scoring_cases() -> Iterator[dict[str, Any]]:
    """Every contender with the settings that had the least mean error, on new seeds."""
    means = table("12-tuning").groupby(CONTENDER + SETTINGS)["rmse"].mean()
    best = list(means.groupby(CONTENDER).idxmin())
    untuned = [("finite-size", 20, prior_var, 40, 0, 1, 0) for prior_var in (0.1, 1)]
    for settings, seed in product(best + untuned, SCORING_SEEDS):
        yield _case(*settings, seed)


@cache
def _model(prior_var: float) -> da.StateSpaceModel:
    today = da.models.lorenz96(substeps=200)(8 + np.eye(40)[0])
    return da.StateSpaceModel(da.models.lorenz96(), 1, 0, 1, da.Gaussian(today, prior_var))


def run(
    method: str,
    members: int,
    prior_var: float,
    sensors: int,
    half_width: float,
    inflation: float,
    relaxation: float,
    seed: int,
) -> dict[str, float]:
    """One twin experiment that observes the first ``sensors`` variables. Overflow scores ∞."""
    model, rng, place = _model(prior_var), np.random.default_rng(seed), np.arange(40)
    truth, y = da.simulate(model, steps=STEPS, rng=rng)
    try:
        estimate = da.ensemble_kalman_filter(
            model,
            np.where(place < sensors, y, np.nan),
            members=members,
            localization=da.Localization(place, place, half_width, period=40)
            if half_width
            else None,
            inflation="finite-size" if method == "finite-size" else inflation,
            relaxation=relaxation,
            rng=rng,
        )
    except da.DivergenceError:
        return dict.fromkeys(["rmse", "spread", "rmse_observed"], np.inf)
    errors = (estimate.mean - truth)[SPIN_UP:, :sensors]
    return {
        "rmse": rmse(estimate, truth)[SPIN_UP:].mean(),
        "spread": spread(estimate)[SPIN_UP:].mean(),
        "rmse_observed": np.sqrt((errors**2).mean(axis=1)).mean(),
    }


STUDIES = {"12-tuning": Study(tuning_cases, run), "12-scores": Study(scoring_cases, run)}
