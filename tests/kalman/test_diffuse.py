"""The exact diffuse start, against KFAS, statsmodels and conditioning in 120 digits."""

from importlib.resources import files

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.datasets import macrodata
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import dalib as da
from dalib.kalman.linear.smoother import smooth_with_noise
from tests.oracles import in_other_units, model_of, random_cov, random_problem, seeds

FORMS = ("joseph", "short", "serial", "sqrt", "information")
INF = np.inf
GROWTH = 400 * np.log(macrodata.load_pandas().data[["realgdp", "realcons"]]).diff().to_numpy()[1:21]
GAPPY = GROWTH.copy()
GAPPY[:5, 0] = GAPPY[8:12] = np.nan
TREND, VAR = [[1, 1], [0, 1]], [[0.5, 0.3], [0.2, 0.4]]
LEVELS = np.array([[10.2394, 8.2304]] + [[1, 1]] * 9)

# M, H, Q, R, the variances at the first row, and y, as in the scripts that made KFAS's results.
KFAS = {
    "local_level": (1, 1, 8.253, 1.993, [INF], [10.2394] + [1] * 9),
    "local_linear_trend": (
        *(TREND, [1, 0], [8.253, 2.334], 1.993, [INF, INF]),
        [10.2394, 4.2039, 6.123123] + [1] * 7,
    ),
    "local_linear_trend_missing": (
        *(TREND, [1, 0], [8.253, 2.334], 1.993, [INF, INF]),
        [10.2394, np.nan, 6.123123] + [1] * 7,
    ),
    "common_level": (1, [[1, 0], [0.1111, 1]], [3.2324, 0], 1, [INF, INF], LEVELS),
    "common_level_restricted": (1, [[1], [0.1111]], 3.2324, 1, [INF], LEVELS),
    "var1": (VAR, 1, [2, 3], 0, [INF, INF], GROWTH),
    "var1_missing": (VAR, 1, [2, 3], 0, [INF, INF], GAPPY),
    "var1_measurement_error": (VAR, 1, [2, 3], [4, 5], [INF, INF], GROWTH),
    "var1_mixed": (VAR, 1, [2, 3], 0, [INF, 3.5714285714285716], GROWTH),
}


def kfas_case(name):
    M, H, Q, R, variances, y = KFAS[name]
    model = da.StateSpaceModel(M, H, Q, R, da.Gaussian(np.zeros(len(variances)), variances))
    if name == "var1_mixed":  # KFAS's prior is that of the first row
        first = (np.arange(len(y)) == 0)[:, None, None]
        model = model.replace(dynamics=np.where(first, np.eye(2), M), Q=~first * np.diag(Q))
    path = files("statsmodels.tsa.statespace.tests.results") / f"results_exact_initial_{name}_R.csv"
    return model, np.array(y), pd.read_csv(path)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", KFAS)
def test_every_form_filters_as_kfas_does(name, form):
    model, y, kfas = kfas_case(name)
    estimate = da.kalman_filter(model, y, form=form)
    known = np.isfinite(estimate.forecast_var) & (np.arange(len(y)) > 0)[:, None]
    predicted = kfas.filter(regex="^a_")[: len(y)].to_numpy()
    assert_allclose(estimate.forecast_mean[known], predicted[known], rtol=1e-7, atol=1e-9)
    assert estimate.log_likelihood == pytest.approx(kfas.llf[0], rel=1e-9)


@pytest.mark.parametrize("name", KFAS)
def test_the_smoother_is_that_of_kfas(name):
    model, y, kfas = kfas_case(name)
    estimate, kfas = da.rts_smoother(model, y), kfas[: len(y)]
    # In two files the first row is wrong: for var1_mixed, it is twice a perfect observation.
    sound = slice(name in ("var1_mixed", "common_level_restricted"), None)
    want = kfas.filter(regex="^alphahat_").to_numpy()
    assert_allclose(estimate.mean[sound], want[sound], rtol=1e-7, atol=1e-9)
    assert_allclose(
        estimate.cov.sum(axis=(1, 2)),
        kfas.filter(regex="^(sumV|V_.)$").sum(axis=1),
        rtol=1e-7,
        atol=1e-9,
    )
    assert estimate.log_likelihood == pytest.approx(kfas.llf[0], rel=1e-9)


@pytest.mark.parametrize("level", [INF, 4.0])
def test_gauges_that_join_one_a_row_lose_no_reading(level):
    """With an unknown level too, one combination is never determined."""
    y = np.random.default_rng(0).normal(size=(16, 8)) + np.arange(8)
    y[np.triu(np.ones((16, 8), bool), 1)] = np.nan
    H, Q = np.hstack([np.ones((8, 1)), np.eye(8)]), np.diag([0.5] + [0] * 8)
    model = da.StateSpaceModel(1, H, Q, 1, da.Gaussian(np.zeros(9), [level] + [INF] * 8))
    peer = KalmanSmoother(8, 9, design=H, transition=np.eye(9), selection=np.eye(9))
    peer["obs_cov"], peer["state_cov"] = np.eye(8), Q
    peer.bind(y.copy())
    start = peer.initialization = type(peer.initialize("diffuse") or peer.initialization)(9)
    start.set((1, 9), "diffuse")
    start.set(0, *["diffuse"] if level == INF else ["known", [0], [[level + 0.5]]])
    spent = np.log(2 * np.pi) / 2 * (np.arange(16) < 8)
    terms = da.kalman_filter(model, y).log_likelihood_terms
    assert_allclose(terms, peer.filter().llf_obs + spent, rtol=1e-9)
    assert np.isinf(da.rts_smoother(model, y).var).all() == (level == INF)


def wide_limit(parts, unknown, y, rows):
    """The moments of all states and noises given the first ``rows`` rows, under a prior of 1e40."""
    T, n = len(y), len(unknown)
    exact = np.vectorize(mp.mpf, otypes=[object])
    with mp.workdps(120):
        C = exact(np.zeros(((T + 1) * n,) * 2))
        C[:n, :n] = exact(parts["P0"] * np.outer(~unknown, ~unknown) + 1e40 * np.diag(unknown))
        G, x, maps, means = exact(np.eye(n, len(C))), exact(parts["x0"]), [], []
        for k in range(T):
            block = slice((k + 1) * n, (k + 2) * n)
            C[block, block] = exact(parts["Q"][k])
            G, x = parts["M"][k] @ G + np.eye(len(C))[block], parts["M"][k] @ x + parts["f"][k]
            maps.append(G)
            means.append(x)
        A = np.vstack([*maps, np.eye(len(C))[n:]])
        mean, cov = np.concatenate([*means, np.zeros(T * n)]), A @ C @ A.T
        for k in range(rows):
            if (seen := ~np.isnan(y[k])).any():
                H = exact(parts["H"][k][seen] @ np.eye(n, len(A), k * n))
                S = mp.matrix((H @ cov @ H.T + parts["R"][k][np.ix_(seen, seen)]).tolist())
                gain = cov @ H.T @ np.array((S**-1).tolist())
                mean, cov = mean + gain @ (y[k, seen] - H @ mean), cov - gain @ H @ cov
    return mean.astype(float).reshape(2, T, n), cov.diagonal().astype(float).reshape(2, T, n)


def partly_diffuse(seed):
    parts, y = random_problem(seed, steps=4, gaps=0.4)
    rng, (n, p) = np.random.default_rng(seed), parts["H"].shape[:0:-1]
    if seed % 2:
        parts["M"][rng.integers(3), :, 0] = 0
    if seed % 3 == 0:  # a perfect sensor
        parts["R"][:, 0], parts["R"][:, :, 0] = 0, 0
    elif seed % 3 == 1:
        parts["Q"] = np.array([random_cov(rng, n, 1) * (np.arange(n) == 0) for _ in y])
        parts["Q"] *= (np.arange(n) == 0)[:, None]
    a, b = (10 ** rng.uniform(-9, 9, size) for size in (n, p))
    unknown, scaled = rng.random(n) < 0.7, in_other_units(parts, a, b)
    scaled["P0"] = np.where(np.diag(unknown), INF, scaled["P0"])
    return parts, unknown, y, model_of(scaled), a, b


def assert_limit(mean, var, want_mean, want_var):
    assert_array_equal(np.isinf(var), unknown := want_var > 1e20)
    assert_allclose(var[~unknown], want_var[~unknown], rtol=1e-6, atol=1e-9)
    assert (np.abs(mean - want_mean) < 1e-6 * (1 + np.sqrt(np.abs(want_var))))[~unknown].all()


@given(seeds)
def test_filter_and_smoother_are_the_limit_of_a_wide_prior_in_any_units(seed):
    parts, unknown, y, model, a, b = partly_diffuse(seed)
    means, variances = wide_limit(parts, unknown, y, 2)
    filtered = da.kalman_filter(model, y * b)
    assert_limit(filtered.mean[1] / a, filtered.var[1] / a**2, means[0, 1], variances[0, 1])
    means, variances = wide_limit(parts, unknown, y, len(y))
    smoothed = da.rts_smoother(model, y * b)
    assert_limit(smoothed.mean / a, smoothed.var / a**2, means[0], variances[0])
    assert smoothed.log_likelihood == pytest.approx(filtered.log_likelihood, abs=1e-6)
    noise = smooth_with_noise(model, y * b, "auto")[1]
    spread = np.diagonal(noise.cov, axis1=1, axis2=2)
    assert_limit(noise.mean / a, spread / a**2, means[1], variances[1])


def test_both_fitters_find_the_published_variances_of_the_nile():
    flow, start = (
        da.datasets.nile()[1],
        da.models.random_walk(Q=1e3, R=1e4, prior=da.Gaussian(0, INF)),
    )
    direct = da.maximum_likelihood(
        lambda v: start.replace(Q=v[0], R=v[1]), flow, [1e3, 1e4], bounds=(0, None)
    )
    assert_allclose(direct.parameters, [1469.1, 15099], rtol=1e-4)
    em = da.expectation_maximization(start, flow, tolerance=1e-4)
    assert em.converged and (np.diff(em.history) > 0).all()
    assert em.log_likelihood == pytest.approx(-632.5456, abs=2e-4)
    assert_allclose([em.model.Q.values.item(), em.model.R.values.item()], [1469.1, 15099], 0.02)


def test_an_unknown_start_does_not_pull_a_fitted_coefficient_to_zero():
    y = da.simulate(da.StateSpaceModel(0.6, 1, 1, 0, da.Gaussian(0, 1)), 30, rng=0)[1].ravel()
    fit = da.maximum_likelihood(
        lambda a: da.StateSpaceModel(a[0], 1, 1, 0, da.Gaussian(0, INF)), y, [0.1]
    )
    assert fit.parameters[0] == pytest.approx(y[1:] @ y[:-1] / (y[:-1] @ y[:-1]), abs=1e-5)


def test_a_regression_is_least_squares():
    X = np.column_stack([np.ones(60), np.arange(60) >= 40])
    y = X @ [3, 2] + np.random.default_rng(1).normal(size=60)
    model = da.StateSpaceModel(1, X[:, None], 0, 1, da.Gaussian([0, 0], INF))
    smoothed = da.rts_smoother(model, y)
    assert_allclose(smoothed.mean, np.tile(np.linalg.lstsq(X, y)[0], (60, 1)))
    assert_allclose(smoothed.cov[0], np.linalg.inv(X.T @ X))
    batch = da.kalman_filter(model, [y[:, None], 2 * y[:, None]])
    assert_allclose(batch.mean[:, -1], [smoothed.mean[0], 2 * smoothed.mean[0]])


@pytest.mark.parametrize("factor", [0.01, 1, 100])
def test_a_long_wait_for_the_first_reading(factor):
    model = da.StateSpaceModel(factor, 1, 0, 2, da.Gaussian(0, INF))
    estimate = da.kalman_filter(model, [np.nan] * 200 + [7])
    assert (estimate.mean[-1].item(), estimate.var[-1].item()) == pytest.approx((7, 2))
    assert estimate.log_likelihood == pytest.approx(-200 * np.log(factor), abs=1e-9)


def test_a_bias_of_which_nothing_is_known_can_be_appended():
    walk = da.StateSpaceModel(1, [[1], [1]], 1, 1, da.Gaussian(0, [[2]]))
    joint = da.augment(walk, da.Gaussian(0, INF), observation=[[1, 0], [1, 1]])
    assert_allclose(da.kalman_filter(joint, [[4, 9]]).mean, [[3, 6]])
