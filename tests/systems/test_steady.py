import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy.linalg import (
    block_diag,
    solve_continuous_are,
    solve_discrete_are,
    solve_discrete_lyapunov,
)

import dalib as da
from dalib.systems import ContinuousModel
from tests.oracles import random_cov, seeds


def model(M, H, Q, R, kind=da.StateSpaceModel):
    return kind(M, H, Q, R, da.Gaussian(np.zeros(len(np.atleast_2d(M))), 1))


def random_matrices(rng):
    n, p = rng.integers(1, 6), rng.integers(1, 4)
    M, H = rng.normal(size=(n, n)) / np.sqrt(n), rng.normal(size=(p, n))
    return M, H, random_cov(rng, n, rng.integers(1, n + 1)), random_cov(rng, p)


def in_any_units(M, H, Q, R, rng, kind=da.StateSpaceModel):
    """The steady forecast covariance, found in wild units and converted back."""
    a, b = 10 ** rng.uniform(-12, 12, len(M)), 10 ** rng.uniform(-12, 12, len(H))
    parts = a[:, None] * M / a, b[:, None] * H / a, a[:, None] * Q * a, b[:, None] * R * b
    return da.steady_state(model(*parts, kind)).forecast_cov / a / a[:, None]


def assert_same(got, want, tolerance=1e-9):
    assert_allclose(got, want, rtol=0, atol=tolerance * np.abs(want).max())


@given(seeds)
def test_both_equations_match_scipy_in_any_units(seed):
    rng = np.random.default_rng(seed)
    M, H, Q, R = random_matrices(rng)
    assert_same(in_any_units(M, H, Q, R, rng), solve_discrete_are(M.T, H.T, Q, R))
    assert_same(
        in_any_units(M, H, Q, R, rng, ContinuousModel), solve_continuous_are(M.T, H.T, Q, R)
    )


@given(seeds)
def test_it_is_a_stable_fixed_point_of_the_filter_also_for_singular_r(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 6)
    M, H, p = rng.normal(size=(n, n)) / np.sqrt(n), rng.normal(size=(2, n)), 2
    Q, R = random_cov(rng, n), random_cov(rng, p, rng.integers(0, p + 1))
    steady = da.steady_state(system := model(M, H, Q, R))
    run = da.kalman_filter(system, np.zeros((300, p)))
    for name in ("forecast_cov", "innovation_cov", "gain"):
        assert_same(getattr(steady, name), getattr(run, name)[-1])
    assert_allclose(steady.cov, run.cov[-1], atol=1e-9 * steady.forecast_cov.max())
    assert steady.stable and np.abs(steady.poles[0]) == np.abs(steady.poles).max() < 1


@pytest.mark.parametrize("q", [1e-12, 1e-4, 1, 1e30])
def test_random_walk(q):
    want = (q + np.sqrt(q * q + 4 * q)) / 2
    assert_allclose(da.steady_state(model(1, 1, q, 1)).forecast_cov, want, rtol=1e-9)


@pytest.mark.parametrize("a", [0, 0.5, -1, 1, 1.001, -3])
def test_scalar_perfect_models(a):
    steady = da.steady_state(model(a, 1, 0, 2))
    assert_allclose(steady.cov, 2 * (1 - 1 / a**2) if abs(a) > 1 else 0, rtol=1e-11)
    assert steady.stable == (abs(a) != 1)
    steady = da.steady_state(model(a, 3, 0, 2, ContinuousModel))
    assert_allclose(steady.cov, 2 * (a + abs(a)) / 9, rtol=1e-11)
    assert steady.stable == (a != 0)


@pytest.mark.parametrize("rotated", [False, True])
@given(seeds)
def test_marginal_and_decaying_modes_without_noise_become_known(rotated, seed):
    rng = np.random.default_rng(seed)
    M = block_diag([[0.7]], [[1.5]], [[1, 1], [0, 1]], [[0.6, 0.8], [-0.8, 0.6]], [[-0.4]])
    M[:2, 2:] = rng.normal(size=(2, 5))
    H, Q, R = rng.normal(size=(2, 7)), np.diag(np.eye(7)[0]), random_cov(rng, 2)
    want = block_diag(solve_discrete_are(M[:2, :2].T, H[:, :2].T, Q[:2, :2], R), np.zeros((5, 5)))
    T = np.linalg.qr(rng.normal(size=(7, 7)))[0] if rotated else np.eye(7)
    parts = T @ M @ T.T, H @ T.T, T @ Q @ T.T, R
    assert_same(in_any_units(*parts, rng), T @ want @ T.T)
    assert not da.steady_state(model(*parts)).stable


@given(seeds)
def test_unobserved_variables_fed_by_growing_modes_without_noise(seed):
    M = np.diag([1.5, -2, 0.5, 0.2, 0.3])
    M[2, :2], M[3, 2], M[3, 4] = [1, -1], 1, 2
    H, Q, R = np.eye(5)[:2], np.diag([0, 0, 0, 1, 0]), np.eye(2)
    want = solve_discrete_are(M.T, H.T, Q, R)
    assert_same(in_any_units(M, H, Q, R, np.random.default_rng(seed)), want)


@given(seeds)
def test_a_perfect_sensor_upstream_of_all_noise_is_named_in_any_units(seed):
    M = np.array([[-1, 0, 0, 0], [0.5, -0.5, 0, 0], [1, 0, 0, 0], [0, 1, 0, 0]])
    H, Q, R = np.eye(4)[1:2], np.diag([0, 0, 0, 1]), np.zeros((1, 1))
    with pytest.raises(ValueError, match="innovation covariance is singular"):
        in_any_units(M, H, Q, R, np.random.default_rng(seed))


def test_the_filter_creeps_towards_the_limit_of_a_marginal_model():
    biased = model(np.diag([0.5, 1]), [1, 1], [1, 0], 1)
    gaps = np.abs(da.kalman_filter(biased, np.zeros(2000)).cov - da.steady_state(biased).cov)
    assert_allclose(gaps[999].max() / gaps[1999].max(), 2, rtol=0.01)


def test_a_hidden_mode_that_decays_keeps_its_climatology():
    steady = da.steady_state(model(np.diag([1, 0.5]), [1, 0], [1, 3], 2))
    assert_allclose(steady.cov, np.diag([1, 4]), atol=1e-14)
    assert_allclose(da.steady_state(model(0.5, 0, 3, 1)).var, 4)


def test_perfect_observations_of_autoregressive_and_moving_average_signals():
    M = [[0.5, 0.3, -0.2], [1, 0, 0], [0, 1, 0]]
    steady = da.steady_state(model(M, [1, 0, 0], [2, 0, 0], 0))
    assert_allclose(steady.forecast_cov, np.diag([2, 0, 0]), atol=1e-14)
    for theta, rtol in [(0.5, 1e-12), (3, 1e-12), (1, 1e-7), (-1, 1e-7)]:
        steady = da.steady_state(model([[0, 0], [1, 0]], [1, theta], [1, 0], 0))
        assert_allclose(steady.innovation_cov, max(1, theta**2), rtol=rtol)
        assert steady.stable == (abs(theta) != 1)


@pytest.mark.parametrize("q", [1e-24, 1, 1e24])
def test_continuous_tracking_has_its_closed_form(q):
    steady = da.steady_state(model([[0, 1], [0, 0]], [1, 0], [0, q], 1, ContinuousModel))
    w = q**0.25
    assert_allclose(steady.cov, [[2**0.5 * w, w**2], [w**2, 2**0.5 * w**3]], rtol=1e-10)
    assert_allclose(np.abs(steady.poles), w)


@given(seeds)
def test_a_fixed_gain_is_scored_as_scipy_scores_it_and_is_never_better(seed):
    M, H, Q, R = random_matrices(np.random.default_rng(seed))
    K = da.steady_state(model(M, H, Q + np.eye(len(M)), R)).gain
    A = np.eye(len(M)) - K @ H
    scored = da.steady_state(model(M, H, Q, R), gain=K).cov
    assert_same(scored, solve_discrete_lyapunov(A @ M, A @ Q @ A.T + K @ R @ K.T))
    excess = scored - da.steady_state(model(M, H, Q, R)).cov
    assert np.linalg.eigvalsh(excess)[0] > -1e-9 * scored.max()


@pytest.mark.parametrize(
    ("system", "gain", "message"),
    [
        (model(np.diag([0.5, 2]), [1, 0], 1, 1), None, r"not detectable.*eigenvalue 2\).*\[1\]"),
        (model(np.eye(2), [1, 1], 0, 1), None, r"not detectable.*\[0, 1\]"),
        (model(0, 0, 1, 1, ContinuousModel), None, "not detectable"),
        (model(0, 1, 1, 0, ContinuousModel), None, "R is singular"),
        (model(2, 1, 0, 0), None, "innovation covariance is singular"),
        (model(0.5, [[1], [3]], 1, 0), None, "innovation covariance is singular"),
        (model(np.diag([0.5, 0.2]), 1, np.ones((2, 2)), 0), None, "covariance is singular"),
        (model(1, 1, 1e-40, 1), None, "almost no noise"),
        (model(1, 1, np.ones((2, 1, 1)), 1), None, "Q is given per step"),
        (model(1, 1, 1, 1), 2.5, "not stable.*eigenvalue -1.5"),
        (model(1, 1, 1, 1), 0, "not stable"),
        (model(1, 1, 1, 1), [1, 2], "gain has shape"),
    ],
)
def test_errors_name_the_cause(system, gain, message):
    with pytest.raises(ValueError, match=message):
        da.steady_state(system, gain=gain)
