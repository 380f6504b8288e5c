import warnings

import mpmath as mp
import numpy as np
import pytest
from hypothesis import example, given
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import dalib as da
from dalib.kalman.linear.filter import FORMS
from tests.oracles import condition_jointly, in_other_units, model_of, random_problem, seeds

TIGHT = {"rtol": 1e-8, "atol": 1e-8}
every_form = pytest.mark.parametrize("form", FORMS)
without_inverses = pytest.mark.parametrize("form", [f for f in FORMS if f != "information"])


def statsmodels_filter(parts, y, diffuse=False):
    """It stacks along the last axis, and its prior and its step k come one row later than ours."""
    (K, p), n = y.shape, len(parts["x0"])
    peer = KalmanFilter(p, n, nobs=K, tolerance=0)
    peer.bind(y.copy())
    peer["selection"] = np.eye(n)
    for name, key in (("design", "H"), ("obs_cov", "R")):
        peer[name] = np.moveaxis(parts[key], 0, -1).copy()
    for name, key in (("transition", "M"), ("state_cov", "Q"), ("state_intercept", "f")):
        peer[name] = np.moveaxis(np.roll(parts[key], -1, axis=0), 0, -1).copy()
    M = parts["M"][0]
    peer.initialize_known(M @ parts["x0"] + parts["f"][0], M @ parts["P0"] @ M.T + parts["Q"][0])
    if diffuse:
        peer.initialize_diffuse()
    return peer.filter()


def assert_matches_conditioning(form, parts, y):
    estimate = da.kalman_filter(model_of(parts), y, form=form)
    for k in range(len(y)):
        mean, cov, log_likelihood = condition_jointly(parts, y, k + 1)
        assert_allclose(estimate.mean[k], mean[k], **TIGHT)
        assert_allclose(estimate.cov[k], cov[k, :, k], **TIGHT)
    assert_allclose(estimate.log_likelihood, log_likelihood, **TIGHT)


@every_form
@given(seeds)
def test_matches_conditioning(form, seed):
    assert_matches_conditioning(form, *random_problem(seed))


@without_inverses
@given(seeds)
def test_matches_conditioning_with_singular_covariances(form, seed):
    assert_matches_conditioning(form, *random_problem(seed, singular=True))


@every_form
@pytest.mark.parametrize("seed", range(4))
def test_matches_statsmodels(form, seed):
    parts, y = random_problem(seed, steps=40)
    ours, peer = da.kalman_filter(model_of(parts), y, form=form), statsmodels_filter(parts, y)
    assert_allclose(ours.mean, peer.filtered_state.T, **TIGHT)
    assert_allclose(ours.cov, peer.filtered_state_cov.T, **TIGHT)
    assert_allclose(ours.log_likelihood_terms, peer.llf_obs, **TIGHT)


@every_form
@given(seeds)
def test_every_output_agrees_across_forms_and_units(form, seed):
    parts, y = random_problem(seed)
    rng = np.random.default_rng(seed)
    a, b = (10 ** rng.uniform(-30, 30, size) for size in (len(parts["x0"]), y.shape[1]))
    plain = da.kalman_filter(model_of(parts), y)
    scaled = da.kalman_filter(model_of(in_other_units(parts, a, b)), y * b, form=form)
    assert_allclose(scaled.mean / a, plain.mean, **TIGHT)
    assert_allclose(scaled.forecast_cov / np.outer(a, a), plain.forecast_cov, **TIGHT)
    assert_allclose(scaled.innovation_cov / np.outer(b, b), plain.innovation_cov, **TIGHT)
    assert_allclose(scaled.gain / np.outer(a, 1 / b), plain.gain, **TIGHT)
    assert_allclose(scaled.final.cov / np.outer(a, a), plain.cov[-1], **TIGHT)


@without_inverses
@given(seeds)
@example(1143)  # the second sensor leaves less variance than the first one's round-off
def test_perfect_and_repeated_observations(form, seed):
    rng = np.random.default_rng(seed)
    M, H = np.linalg.qr(rng.normal(size=(3, 3)))[0], rng.normal(size=(2, 3))[[0, 1, 0]]
    model = da.StateSpaceModel(M, H, 0, 0, da.Gaussian(np.zeros(3), 1))
    truth, y = da.simulate(model, 8, rng=rng)
    estimate = da.kalman_filter(model, y, form=form)
    assert_allclose(estimate.mean[2:], truth[2:], atol=1e-8)
    assert_allclose(estimate.cov[2:], 0, atol=1e-12)
    y[0, 2] += 0.1
    with pytest.raises(da.DivergenceError, match="step 0: y contradicts"):
        da.kalman_filter(model, y, form=form)


@pytest.mark.parametrize("form", [f for f in FORMS if f != "short"])
def test_a_very_wide_prior(form):
    model = da.StateSpaceModel(1, [[1], [1]], 0, 1e-4, da.Gaussian(0, 1e16))
    estimate = da.kalman_filter(model, [[5, 5.02], [5.04, np.nan]], form=form)
    assert_allclose(estimate.mean.ravel(), [5.01, 5.02], rtol=1e-12)
    assert_allclose(estimate.var.ravel(), [1e-4 / 2, 1e-4 / 3], rtol=1e-10)


def test_the_square_root_matches_100_digits_where_the_short_form_fails():
    model = da.models.constant_velocity(
        q=1e-6, R=1e-4, dimensions=1, prior=da.Gaussian([0, 0], 1e16)
    )
    y = np.arange(8) + 0.01 * np.random.default_rng(0).normal(size=8)
    root = da.kalman_filter(model, y, form="sqrt")
    with mp.workdps(100):
        M, H, Q, R = (mp.matrix(A.tolist()) for A in model.matrices())
        x, P = mp.zeros(2, 1), mp.eye(2) * 1e16
        for k, value in enumerate(y):
            x, P = M * x, M * P * M.T + Q
            K = P * H.T * (H * P * H.T + R) ** -1
            x, P = x + K * (mp.matrix([value]) - H * x), P - K * H * P
            assert_allclose(root.mean[k], np.array(x.tolist(), float).ravel(), atol=1e-11)
            exact = np.array(P.tolist(), float)
            assert_allclose(root.var[k], exact.diagonal(), rtol=1e-10)
    assert_allclose(root.cov[-1], exact, rtol=1e-10)
    first = da.kalman_filter(model, y[:1], form="sqrt")
    rest = da.kalman_filter(model.replace(prior=first.final), y[1:], form="sqrt")
    assert_array_equal(rest.cov, root.cov[1:])
    with pytest.raises(da.DivergenceError, match=r'short form. Use form="sqrt"'):
        da.kalman_filter(model, y, form="short")


def test_the_square_root_separates_two_almost_equal_sensors():
    H, r = np.array([[1, 1, 1], [1, 1, 1 + 1e-9]]), 1e-18
    model = da.StateSpaceModel(1, H, 0, r, da.Gaussian(np.zeros(3), 1))
    with mp.workdps(100):
        exact = (mp.eye(3) + mp.matrix(H.T.tolist()) * mp.matrix(H.tolist()) / r) ** -1
    got = da.kalman_filter(model, [[0, 0]], form="sqrt").cov[0]
    assert_allclose(got, np.array(exact.tolist(), float), atol=1e-6)  # ε / 1e-9


def test_the_nile_from_no_prior_knowledge():
    model = da.models.random_walk(Q=1469.1, R=15099, prior=da.Gaussian(0, np.inf))
    estimate = da.kalman_filter(model, da.datasets.nile()[1], form="information")
    assert estimate.log_likelihood == pytest.approx(-632.5456, abs=5e-5)
    assert estimate.mean[[0, -1], 0] == pytest.approx([1120, 798.370], abs=5e-4)
    assert estimate.var[[0, -1], 0] == pytest.approx([15099, 4032.158], abs=5e-4)
    assert estimate.forecast_var[0] == estimate.innovation_var[0] == np.inf


@given(seeds)
def test_no_prior_knowledge_is_the_limit_of_a_wide_prior_in_any_units(seed):
    parts, y = random_problem(seed, steps=8)
    rng, n = np.random.default_rng(seed), len(parts["x0"])
    if seed % 2:
        parts["M"][1, :, 0] = 0  # singular dynamics
    a, b = (10 ** rng.uniform(-20, 20, size) for size in (n, y.shape[1]))
    unknown = rng.random(n) < 0.7
    wide = model_of(parts).replace(prior=da.Gaussian(parts["x0"], np.where(unknown, 1e20, 1)))
    want = da.kalman_filter(wide, y, form="sqrt")
    prior = da.Gaussian(a * parts["x0"], np.where(unknown, np.inf, a**2))
    scaled = model_of(in_other_units(parts, a, b)).replace(prior=prior)
    got = da.kalman_filter(scaled, y * b, form="information")
    known = np.isfinite(got.var)
    narrower = wide.replace(prior=da.Gaussian(parts["x0"], np.where(unknown, 1e18, 1)))
    assert_array_equal(known, want.var < 2 * da.kalman_filter(narrower, y, form="sqrt").var)
    assert_allclose((got.var / a**2)[known], want.var[known], rtol=1e-5)
    assert (np.abs(got.mean / a - want.mean) < 1e-5 * want.std)[known].all()


def test_no_prior_knowledge_matches_the_exact_diffuse_filter_of_statsmodels():
    model = da.models.constant_velocity(dimensions=1, prior=da.Gaussian([0, 0], np.inf))
    y = np.array([[1], [np.nan], [2.5], [4], [4.5]])
    parts = {key: np.array([A] * 5) for key, A in zip("MHQR", model.matrices(), strict=True)}
    parts |= {"x0": np.zeros(2), "P0": np.eye(2), "f": np.zeros((5, 2))}
    ours, peer = da.kalman_filter(model, y, form="information"), statsmodels_filter(parts, y, True)
    assert_array_equal(np.isinf(ours.var[:3]), [[False, True], [True, True], [False, False]])
    assert_allclose(ours.mean[2:], peer.filtered_state.T[2:])
    assert_allclose(ours.cov[2:], peer.filtered_state_cov.T[2:])
    assert_allclose(ours.log_likelihood, peer.llf + 2 * np.log(2 * np.pi) / 2)  # two spent readings
    assert da.kalman_filter(model, y[:2], form="information").final is None


def test_what_a_form_cannot_do_is_refused_with_the_reason():
    ignorant = da.models.random_walk(prior=da.Gaussian(0, np.inf))
    for run in (
        lambda: da.kalman_filter(ignorant, [1], gain=0.5),
        lambda: da.simulate(ignorant, 1),
        lambda: da.blue(ignorant.prior, 1, 1, 1),
    ):
        with pytest.raises(ValueError, match=r"infinite variance.*Only kalman_filter"):
            run()
    with pytest.raises(ValueError, match="cov holds inf"):
        da.Gaussian([0, 0], [[1, np.inf], [np.inf, np.inf]])
    with pytest.raises(ValueError, match="only by form='joseph'"):
        da.kalman_filter(da.models.random_walk(), [1], form="short", gain=0.5)
    with pytest.raises(ValueError, match=r"gain has shape \(2, 4\); expected a matrix \(4, 2\)"):
        da.kalman_filter(da.models.constant_velocity(), [[1, 1]], gain=np.ones((2, 4)))


def test_a_given_gain_is_scored_by_its_true_errors():
    model, runs = da.models.constant_velocity(dimensions=1, q=0.5), 3000
    rng, (M, H, _, _) = np.random.default_rng(0), model.matrices()
    truth = [model.prior.sample(runs, rng=rng)]
    for _ in range(6):
        truth.append(truth[-1] @ M.T + da.Gaussian([0, 0], model.Q).sample(runs, rng=rng))
    truth = np.stack(truth[1:], axis=1)
    y = truth @ H.T + rng.normal(size=(runs, 6, 1))
    y[:, 2] = np.nan
    estimate = da.kalman_filter(model, y, gain=[0.3, 0.6])
    assert estimate.log_likelihood is None
    assert_allclose(estimate.mean[0], da.nudging(model, y[0], [0.3, 0.6]).mean)
    actual = ((estimate.mean - truth) ** 2).mean(axis=0)
    assert_allclose(actual, estimate.var[0], rtol=4 * np.sqrt(2 / runs))
    optimal = da.kalman_filter(model, y[0])
    assert (estimate.var[0] > optimal.var).all()
    assert_allclose(da.kalman_filter(model, y[0], gain=optimal.gain).cov, optimal.cov)


@pytest.mark.parametrize("form", ["joseph", "serial"])
def test_a_variance_lost_to_round_off_is_announced(form):
    def run(width):
        prior = da.Gaussian([0, 0], width)
        model = da.models.constant_velocity(dt=0.7, q=1e-6, R=1e-4, dimensions=1, prior=prior)
        return da.kalman_filter(model, np.zeros(2), form=form)

    with pytest.warns(da.RoundOffWarning, match='mostly round-off.*form="sqrt"'):
        run(1e11)
    with warnings.catch_warnings(action="error"):
        assert run(1e6).var[-1, 0] == pytest.approx(1e-4)
