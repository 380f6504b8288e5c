import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import dalib as da
from dalib.systems import ContinuousModel, discretize, kalman_bucy
from tests.oracles import random_cov, seeds


@settings(max_examples=15)
@given(seeds)
def test_matches_the_integrated_equations_with_gaps_in_any_units(seed):
    rng = np.random.default_rng(seed)
    n, p = rng.integers(1, 4, size=2)
    F, H, x = rng.normal(size=(n, n)), rng.normal(size=(p, n)), rng.normal(size=n)
    Q, R, P = random_cov(rng, n, rng.integers(n + 1)), random_cov(rng, p), random_cov(rng, n, 1)
    y, dt = rng.normal(size=(3, p)), rng.uniform(0, 1.5, 3)
    y[rng.random(y.shape) < 0.3] = np.nan
    a, b = 10 ** rng.uniform(-12, 12, n), 10 ** rng.uniform(-12, 12, p)
    parts = a[:, None] * F / a, b[:, None] * H / a, a[:, None] * Q * a, b[:, None] * R * b
    run = kalman_bucy(ContinuousModel(*parts, da.Gaussian(a * x, a[:, None] * P * a)), b * y, dt)

    def slope(_, z, signal):
        x, P, on = z[:n], z[n:].reshape(n, n), ~np.isnan(signal)
        K = P @ H[on].T @ np.linalg.inv(R[np.ix_(on, on)])
        dP = F @ P + P @ F.T + Q - K @ H[on] @ P
        return np.r_[F @ x + K @ (signal - H @ x)[on], dP.ravel()]

    z = np.r_[x, P.ravel()]
    for k in range(3):
        z = solve_ivp(slope, (0, dt[k]), z, "DOP853", args=(y[k],), rtol=1e-12, atol=1e-13).y[:, -1]
        got = np.r_[run.mean[k] / a, (run.cov[k] / a / a[:, None]).ravel()]
        assert_allclose(got, z, atol=1e-9 * np.abs(z).max())


@pytest.mark.parametrize(
    ("a", "q", "r"), [(-2, 3, 0.5), (2, 3, 0.5), (3, 0, 1), (-1e8, 1, 1), (0, 1, 1e-16)]
)
def test_the_scalar_solution_for_stiff_models_and_long_steps(a, q, r):
    dt = np.array([1e-9, 0.1, 1, 500])
    run = kalman_bucy(ContinuousModel(a, 1, q, r, da.Gaussian(0, 2)), np.ones(4), dt)
    beta = np.sqrt(a * a + q / r)
    T = np.tanh(beta * dt.cumsum())
    want = ((2 * a + q) * T + 2 * beta) / ((2 / r - a) * T + beta)
    if a == -1e8:  # the formula cancels there; this limit does not
        want[1:] = q / (beta - a)
    assert_allclose(run.var[:, 0], want, rtol=1e-10)
    assert_allclose(run.mean[-1], want[-1] / r / beta, rtol=1e-10)
    assert_allclose(run.gain[:, 0, 0], want / r, rtol=1e-10)


def test_the_discrete_filter_converges_to_it_at_first_order():
    prior, errors = da.Gaussian([1, 0], 1), []
    model = ContinuousModel([[0, 1], [-1, 0]], [1, 0], [0, 1], 0.1, prior)
    limit = kalman_bucy(model, [2], 1)
    for steps in (200, 400):
        M, Q = discretize([[0, 1], [-1, 0]], [0, 1], 1 / steps)
        run = da.kalman_filter(da.StateSpaceModel(M, [1, 0], Q, 0.1 * steps, prior), [2] * steps)
        errors.append(np.r_[run.mean[-1] - limit.mean[0], run.var[-1] - limit.var[0]])
    assert_allclose(errors[0] / errors[1], 2, rtol=0.05)


def test_a_run_can_be_continued_and_takes_pandas():
    model = ContinuousModel(-1, 1, 1, 1, da.Gaussian(0, 1))
    first = kalman_bucy(model, pd.Series([1, None], dtype="Float64"), 0.5, store="variances")
    rest = kalman_bucy(model.replace(prior=first.final), [3], 0.5)
    assert first.cov is None
    assert_allclose(rest.mean[0], kalman_bucy(model, [1, np.nan, 3], 0.5).mean[-1])


def test_errors_name_the_cause():
    model = ContinuousModel(1, 1, 1, 1, da.Gaussian(0, 1))
    for call, message in [
        (lambda: kalman_bucy(da.models.random_walk(), [1], 1), "expected a .*ContinuousModel"),
        (lambda: da.kalman_filter(model, [1]), "expected a dalib.StateSpaceModel"),
        (lambda: kalman_bucy(model.replace(R=0), [1], 1), "R is singular"),
        (lambda: kalman_bucy(model, [1], [1, 2]), "dt has 2 entries"),
        (lambda: model.replace(Q=np.ones((2, 1, 1))), "per step"),
        (lambda: model.replace(forcing=1), "cannot replace"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(da.DivergenceError, match="not observed") as caught:
        kalman_bucy(model, [np.nan] * 5, 100)
    assert len(caught.value.partial.mean) == 3
    with pytest.raises(da.DivergenceError, match="Shorten dt"):
        kalman_bucy(model.replace(Q=0), [1], 1e9)
