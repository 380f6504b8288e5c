"""Chapter 16: a long window on Lorenz-63, minimised at once or lengthened gradually."""

import warnings

import numpy as np

import dalib as da
from dalib.course.studies import Study
from dalib.variational import var4d_cost

STEPS = 80


def run(seed: int) -> dict[str, float]:
    """Twice the final cost per observation by each route, for a truth drawn from the prior."""
    step = da.models.lorenz63(dt=0.025, substeps=2)
    model = da.StateSpaceModel(step, [1, 0, 0], Q=0, R=1, prior=da.Gaussian([-2, -9, 20], 9))
    _, y = da.simulate(model, STEPS, rng=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", da.ConvergenceWarning)  # the cost shows it
        direct = da.var4d(model, y, iterations=40, tolerance=0.1)
    x = model.prior.mean
    for steps in range(10, STEPS + 1, 10):
        cost = var4d_cost(model, y[:steps])
        for _ in range(2):
            x = x - np.linalg.solve(cost.hessian(x), cost.gradient(x))
    return {
        "at_once": 2 * direct.history[0].cost[-1] / STEPS,
        "converged": int(direct.converged),
        "gradually": 2 * cost(x) / STEPS,
    }


STUDIES = {"16-long-window": Study(lambda: [{"seed": seed} for seed in range(30)], run)}
