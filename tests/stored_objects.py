"""One of each kind of model and result, and the numbers in each by which to know it again.

``pickles_version_1.pkl`` holds these as the release made them, and is never rewritten.
"""

import numpy as np
import sympy as sp
from scipy import sparse

import dalib as da

Y = np.array([[1.0, 0.5], [np.nan, 1.5], [2.0, 1.0], [1.5, 2.5]])


def models():
    prior = da.Gaussian([1.0, 2.0], [[2.0, 0.5], [0.5, 1.0]])
    linear = da.StateSpaceModel([[0.9, 0.1], [0, 0.8]], 1, 0.3, [1, 2], prior, forcing=[0.1, 0])
    a, b = sp.symbols("a b")
    formulas = da.Operator.from_sympy([a + sp.sin(b), b / 2], [a, b])
    return {
        "linear": linear,
        "sparse": linear.replace(observation=sparse.eye_array(2)),
        "members": linear.replace(prior=da.Ensemble(Y[[0, 2, 3]])),
        "formulas": linear.replace(dynamics=formulas),
        "stepped": linear.replace(dynamics=da.models.runge_kutta(-np.eye(2), 0.1)),
        "lorenz": da.StateSpaceModel(da.models.lorenz63(), 1, 0.1, 1, da.Gaussian([1, 1, 20], 1)),
        "pendulum": da.models.pendulum(),
        "tracking": da.models.constant_velocity(),
    }


def results():
    model, random = models()["linear"], {"members": 5, "rng": 0}
    filtered = da.kalman_filter(model, Y)
    return {
        "estimate": filtered,
        "ensemble": da.ensemble_kalman_filter(model, Y, store="all", **random),
        "particles": da.particle_filter(model, Y, particles=50, rng=0),
        "grid": da.grid_filter(da.models.random_walk(R=1), Y[:, 0], np.linspace(-9, 12, 60)),
        "iterative": da.iterative_ensemble_smoother(model, Y, **random),
        "variational": da.var4d(model, Y),
        "analysis": da.var3d_analysis(model, model.prior, Y[0]),
        "control": da.variational.optimal_control(model, Y, U=1),
        "sensitivity": da.variational.sensitivity(model, [1, 0], 3),
        "inversion": da.multiple_data_assimilation(model.prior, Y[0], np.eye(2), 1, **random),
        "fit": da.expectation_maximization(model, 3 * Y, Q="fixed", R="diagonal"),
        "steady": da.steady_state(model),
        "continuous": da.systems.ContinuousModel(-1, 1, 1, 1, da.Gaussian(0, 1)),
        "observability": da.systems.observability(model),
        "field": da.optimal_interpolation(
            [0, 1], [0], [2], background=0, variance=1, length=1, R=1
        ),
        "verdict": da.variational.dot_product_test(model.dynamics, Y[0]),
        "summary": da.diagnostics.summary(
            da.kalman_filter(model, da.simulate(model, 60, rng=0)[1])
        ),
        "grid covariance": da.variational.GridCovariance(8, length=2),
        "localization": da.Localization(np.arange(4), np.arange(4), 1),
        "method": da.var4d_ensemble,
    }


def arrays(result):
    """The public arrays of a result, by name."""
    names = [name for name in dir(result) if not name.startswith("_")]
    found = {name: getattr(result, name) for name in names}
    return {name: value for name, value in found.items() if isinstance(value, np.ndarray)}
