"""The unscented transform and filter against closed forms and the textbook's weighted sums."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import dalib as da
from dalib.kalman.nonlinear.weighted_sums import weighted_moments
from tests.oracles import random_cov, seeds

parameters = st.fixed_dictionaries(
    {"alpha": st.floats(0.1, 1.5), "beta": st.floats(2, 4), "kappa": st.floats(-0.5, 3)}
)


def weighted_sums(f, x, P, alpha=1, beta=2, kappa=0):
    """The mean and covariance of f, and its covariance with x."""
    n = len(x)
    lam = alpha**2 * (n + kappa) - n
    root = np.linalg.cholesky((n + lam) * P).T
    points = np.vstack([x, x + root, x - root])
    wm = np.r_[lam, np.full(2 * n, 0.5)] / (n + lam)
    wc = wm + (1 - alpha**2 + beta) * (np.arange(2 * n + 1) == 0)
    values = np.array([f(point) for point in points])
    changes = values - wm @ values
    return wm @ values, wc * changes.T @ changes, wc * (points - x).T @ changes


@given(seeds, parameters)
def test_the_transform_is_the_weighted_sums(seed, options):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 6, size=2)
    A, x, P = rng.normal(size=(m, n)), rng.normal(size=n), random_cov(rng, n)
    mean, cov, _ = weighted_sums(lambda z: np.sin(A @ z), x, P, **options)
    got = da.unscented_transform(lambda z: np.sin(A @ z), da.Gaussian(x, P), **options)
    assert_allclose(got.mean, mean, atol=1e-10)
    assert_allclose(got.cov, cov, rtol=1e-9, atol=1e-10)


@given(seeds, parameters)
def test_the_plain_sums_that_the_book_shows_are_the_transform(seed, options):
    rng = np.random.default_rng(seed)
    A, x, P = rng.normal(size=(2, 3)), rng.normal(size=3), random_cov(rng, 3)

    def f(z):
        return np.sin(A @ z)

    mean, cov, cross = weighted_moments(f, x, P, **options)
    joint = da.unscented_transform(lambda z: np.r_[z, f(z)], da.Gaussian(x, P), **options)
    assert_allclose(mean, joint.mean[3:], atol=1e-10)
    assert_allclose(np.vstack([cross, cov]), joint.cov[:, 3:], rtol=1e-9, atol=1e-10)


@given(seeds, parameters)
def test_an_affine_map_is_exact_at_any_rank(seed, options):
    rng = np.random.default_rng(seed)
    A, b = rng.normal(size=(3, 4)), rng.normal(size=3)
    x, P = rng.normal(size=4), random_cov(rng, 4, rng.integers(0, 5))
    got = da.unscented_transform(lambda z: A @ z + b, da.Gaussian(x, P), **options)
    assert_allclose(got.mean, A @ x + b, atol=1e-10)
    assert_allclose(got.cov, A @ P @ A.T, atol=1e-10)


@pytest.mark.parametrize(("kappa", "order"), [(0, 4), (1, 6)])
def test_the_order_of_the_error_from_polar_to_cartesian(kappa, order):
    def error(std):
        belief = da.Gaussian([100, 0], [4, std**2])
        east = da.unscented_transform(lambda z: z[0] * np.cos(z[1]), belief, kappa=kappa)
        return east.mean.item() - 100 * np.exp(-(std**2) / 2)

    assert error(0.1) / error(0.05) == pytest.approx(2**order, rel=0.01)


@given(seeds, parameters)
def test_the_mean_of_a_cubic_is_exact_at_any_rank(seed, options):
    rng = np.random.default_rng(seed)
    a, x, P = rng.normal(size=4), rng.normal(size=4), random_cov(rng, 4, rng.integers(0, 5))
    got = da.unscented_transform(lambda z: (a @ z) ** 3, da.Gaussian(x, P), **options)
    assert got.mean.item() == pytest.approx((a @ x) ** 3 + 3 * (a @ x) * (a @ P @ a), abs=1e-8)


@given(parameters)
def test_the_filter_and_smoother_are_the_weighted_sums(options):
    model = da.models.pendulum(dt=0.2, q=0.3)
    _, y = da.simulate(model, 6, rng=0)
    x, P, steps = model.prior.mean, model.prior.cov, []
    for row in y:
        xf, Pf, cross = weighted_sums(model.dynamics, x, P, **options)
        Pf += model.Q.matrix()
        predicted, S, C = weighted_sums(model.observation, xf, Pf, **options)
        S += model.R.matrix()
        K = C @ np.linalg.inv(S)
        steps.append((x, P, xf, Pf, cross @ np.linalg.inv(Pf)))
        x, P = xf + K @ (row - predicted), Pf - K @ S @ K.T
    got = da.unscented_kalman_filter(model, y, **options)
    assert_allclose(got.mean[-1], x, atol=1e-9)
    assert_allclose(got.cov[-1], P, atol=1e-9)
    for xa, Pa, xf, Pf, G in reversed(steps[1:]):
        x, P = xa + G @ (x - xf), Pa + G @ (P - Pf) @ G.T
    got = da.unscented_smoother(model, y, **options)
    assert_allclose(got.mean[0], x, atol=1e-9)
    assert_allclose(got.cov[0], P, atol=1e-9)


@pytest.mark.parametrize("vectorized", [False, True])
def test_noise_that_is_an_argument_joins_the_sigma_points(vectorized):
    def grow(x, w):
        return x * np.exp(w[..., :1]) + w[..., 1:] ** 2

    def read(x, v):
        return x**2 * np.exp(v)

    model = da.StateSpaceModel(
        da.Operator(grow, noise=2, vectorized=vectorized),
        da.Operator(read, noise=1, vectorized=vectorized),
        Q=[0.1, 0.2],
        R=0.05,
        prior=da.Gaussian(2, 0.3),
    )
    xf, Pf, _ = weighted_sums(lambda z: grow(z[:1], z[1:]), [2, 0, 0], np.diag([0.3, 0.1, 0.2]))
    joint = np.r_[xf, 0], np.diag([Pf.item(), 0.05])
    predicted, S, C = weighted_sums(lambda z: read(z[:1], z[1:]), *joint)
    got = da.unscented_kalman_filter(model, [7])
    assert_allclose(got.forecast_mean[0], xf)
    assert_allclose(got.mean, xf + C[0] / S * (7 - predicted))
    assert_allclose(got.var, Pf - C[0] ** 2 / S)


def test_the_smoother_takes_its_gain_from_the_points_that_carry_the_noise():
    grow = da.Operator(lambda x, w: np.sin(x) * np.exp(w), noise=1)
    model = da.StateSpaceModel(grow, 1, Q=0.2, R=0.1, prior=da.Gaussian(1, 0.3))
    y = [0.6, 0.9]
    filtered, got = da.unscented_kalman_filter(model, y), da.unscented_smoother(model, y)
    (x, later), (P, later_var) = filtered.mean.ravel(), filtered.var.ravel()
    xf, Pf, C = weighted_sums(lambda z: np.sin(z[:1]) * np.exp(z[1]), [x, 0], np.diag([P, 0.2]))
    G = C[0] / Pf[0]
    assert_allclose(got.mean[0], x + G * (later - xf))
    assert_allclose(got.var[0], P + G**2 * (later_var - Pf[0]))


@pytest.mark.parametrize("n", [4, 10, 50])
def test_the_least_beta_is_exactly_where_a_variance_turns_negative(n):
    belief, least = da.Gaussian(np.zeros(n), 1), (n - 3) / n

    def square(x):
        return [x @ x]

    at_limit = da.unscented_transform(square, belief, kappa=3 - n, beta=least)
    assert at_limit.var.item() == pytest.approx(0, abs=1e-12)
    below = {"kappa": 3 - n, "beta": least - 0.01}
    assert weighted_sums(square, belief.mean, belief.cov, **below)[1] < 0
    with pytest.raises(ValueError, match=r"beta is.*negative variance"):
        da.unscented_transform(square, belief, **below)


def test_a_variable_without_variance_is_the_limit_of_one_with_little():
    def f(x):
        return np.sin(x[0] * x[1] + x[2] ** 2)

    P = np.array([[1, 0, 0.5], [0, 0, 0], [0.5, 0, 2]])
    got = da.unscented_transform(f, da.Gaussian([1, 2, 3], P))
    want = da.unscented_transform(f, da.Gaussian([1, 2, 3], P + np.diag([0, 1e-20, 0])))
    assert_allclose([got.mean, got.var], [want.mean, want.var])


def test_a_bearing_is_averaged_across_the_cut():
    bearing = da.Operator(lambda x: np.arctan2(x[1], x[0]), angles=[0])
    got = da.unscented_transform(bearing, da.Gaussian([-100, 0], 1))
    assert abs(got.mean.item()) == pytest.approx(np.pi)
    assert got.std.item() == pytest.approx(0.01, rel=1e-3)


def test_the_defaults_hold_forty_chaotic_variables():
    start = da.models.lorenz96(substeps=500)(np.eye(40)[0])
    model = da.StateSpaceModel(da.models.lorenz96(), 1, 0.01, 1, da.Gaussian(start, 1))
    truth, y = da.simulate(model, 200, rng=0)
    ratio = da.diagnostics.nees(da.unscented_kalman_filter(model, y), truth, burn_in=50).ratio
    assert ratio == pytest.approx(1, abs=0.2)


def test_refusals():
    belief = da.Gaussian([0, 0], 1)
    for options in ({"alpha": 0}, {"kappa": -2}, {"beta": -1}, {"alpha": "small"}):
        with pytest.raises(ValueError, match=next(iter(options))):
            da.unscented_transform(np.sin, belief, **options)
    with pytest.raises(ValueError, match="belief is a list"):
        da.unscented_transform(np.sin, [0, 1])
    with pytest.raises(ValueError, match="f takes noise"):
        da.unscented_transform(da.Operator(np.add, noise=2), belief)
    with pytest.raises(FloatingPointError, match="defined near"), np.errstate(invalid="ignore"):
        da.unscented_transform(np.sqrt, belief)
    spin = da.Operator(lambda x: x, angles=[0])
    with pytest.raises(da.DivergenceError, match="turns from the mean of an angle"):
        da.unscented_kalman_filter(da.StateSpaceModel(spin, 1, 0, 1, da.Gaussian(0, 1e16)), [0])
