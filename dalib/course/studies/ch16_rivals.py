"""Chapter 16: 4D-Var and its rivals on Lorenz-96, with frequent and with rare observations.

Each method has a ``scale`` (of B, or its inflation), and some have a second setting, ``shape``.
"""

import itertools
import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

import dalib as da
from dalib.core.inputs import Matrix
from dalib.course.studies import Study, table

Grids = Mapping[str, tuple[Sequence[float], Sequence[float]]]

# For each number of model steps between observations: the rows, and how many are not scored.
LENGTHS = {1: (240, 48), 10: (48, 8)}
FREQUENT: Grids = {
    "3D-Var": ([0.1, 0.2, 0.4, 0.8], [0, 1]),
    "4D-Var, window 2": ([0.05, 0.1, 0.2, 0.4], [0]),
    "4D-Var, window 4": ([0.025, 0.05, 0.1, 0.2], [0]),
    "4D-Var, window 8": ([0.025, 0.05, 0.1, 0.2], [0]),
    "4D-Var, window 16": ([0.0125, 0.025, 0.05, 0.1], [0]),
    "ensemble filter, 40": ([1, 1.01, 1.02, 1.04], [0]),
}
RARE: Grids = {
    "3D-Var": ([2, 4, 8, 16], [0, 1]),
    "extended filter": ([1, 1.5, 2.5, 4], [0.5, 2, 8]),
    "ensemble filter, 40": ([1.05, 1.1, 1.2, 1.35], [3, 6, 12, 24, 0]),
    "ensemble filter, 400": ([1, 1.03, 1.08, 1.15], [0]),
    "4D-Var, one outer loop": ([0.2, 0.5, 1.2, 3], [0]),
    "4D-Var, window 1": ([0.1, 0.2, 0.4, 0.8], [0]),
    "4D-Var, window 2": ([0.025, 0.05, 0.1, 0.2, 0.4], [0]),
    "iterative smoother, 40": ([1.05, 1.12, 1.2, 1.35], [0]),
}


def ring(gap: int, seed: int) -> da.StateSpaceModel:
    """Lorenz-96 from a random day, with all sites observed every ``gap`` steps and R = I."""
    day = da.models.lorenz96(substeps=100)(np.random.default_rng([seed, 2]).normal(2, 3, 40))
    step = da.models.lorenz96(substeps=gap)
    return da.StateSpaceModel(step, 1, Q=0, R=1, prior=da.Gaussian(day, 0.1))


@cache
def _climate() -> Matrix:
    """The climatological covariance, scaled to a mean variance of 1."""
    cov = da.variational.climatology(ring(1, 999), steps=5000, rng=999).cov
    return cov / cov.diagonal().mean()


def _estimate(
    method: str, model: da.StateSpaceModel, y: Matrix, scale: float, shape: float, seed: int
) -> tuple[da.Estimate, int]:
    """A method's estimate, and the rows from one of its latest analyses to the next."""
    name, _, detail = method.partition(", ")
    if name == "3D-Var":  # shape: whether B has the correlations of the climate
        return da.var3d(model, y, B=scale * _climate() if shape else scale, tolerance=0.1), 1
    if name == "4D-Var":
        window, loops = (1, 1) if detail == "one outer loop" else (int(detail.split()[1]), 20)
        return da.var4d(model, y, B=scale, window=window, iterations=loops, tolerance=0.1), window
    if name == "extended filter":  # shape: the Q that it is told
        return da.extended_kalman_filter(model.replace(Q=shape), y, inflation=scale), 1
    rng = np.random.default_rng([seed, 1])
    options: dict[str, Any] = {"members": int(detail), "inflation": scale, "rotate": True}
    if name == "iterative smoother":
        return da.iterative_ensemble_smoother(model, y, rng=rng, **options), 1
    if shape:  # the half-width of the taper
        options["localization"] = da.Localization(range(40), range(40), shape, period=40)
    return da.ensemble_kalman_filter(model, y, rng=rng, **options), 1


def run(gap: int, method: str, scale: float, shape: float, seed: int) -> dict[str, float]:
    """The mean RMS error of the analyses that have seen no later observation."""
    model, (steps, burn_in) = ring(gap, seed), LENGTHS[gap]
    truth, y = da.simulate(model, steps, rng=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", da.ConvergenceWarning)  # the score shows any harm
        try:
            estimate, stride = _estimate(method, model, y, scale, shape, seed)
        except da.DivergenceError:
            return {"rmse": np.inf}
    errors = da.diagnostics.rmse(estimate, truth)
    return {"rmse": float(errors[burn_in + stride - 1 :: stride].mean())}


def _tuning(gap: int, grids: Grids) -> Iterator[dict[str, Any]]:
    for method, grid in grids.items():
        for scale, shape, seed in itertools.product(*grid, range(100, 103)):
            yield {"gap": gap, "method": method, "scale": scale, "shape": shape, "seed": seed}


def _contest() -> Iterator[dict[str, Any]]:
    means = table("16-rare-tuning").groupby(["method", "scale", "shape"], sort=False).rmse.mean()
    for method, scale, shape in means.groupby("method", sort=False).idxmin():
        for seed in range(200, 216):
            yield {"gap": 10, "method": method, "scale": scale, "shape": shape, "seed": seed}


STUDIES = {
    "16-frequent-tuning": Study(partial(_tuning, 1, FREQUENT), run),
    "16-rare-tuning": Study(partial(_tuning, 10, RARE), run),
    "16-rare-contest": Study(_contest, run),
}
