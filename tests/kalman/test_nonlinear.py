"""What the extended and unscented filters and smoothers must all get right."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import dalib as da
from dalib.core.cycle import gaussian_shapes
from tests.oracles import condition_jointly, in_other_units, model_of, random_problem, seeds


def full_rank(model, y, **options):
    return da.extended_kalman_filter(model, y, rank=model.n, **options)


FILTERS = {
    "extended": da.extended_kalman_filter,
    "iterated": partial(da.extended_kalman_filter, iterations=3),
    "square root": full_rank,
    "unscented": da.unscented_kalman_filter,
    "plain unscented": partial(da.unscented_kalman_filter, engine="plain"),
    "scaled": partial(da.unscented_kalman_filter, alpha=0.3, beta=1, kappa=1),
}
SMOOTHERS = {
    "extended": da.extended_smoother,
    "unscented": da.unscented_smoother,
    "plain unscented": partial(da.unscented_smoother, engine="plain"),
}
every_filter = pytest.mark.parametrize("method", FILTERS.values(), ids=FILTERS)
every_smoother = pytest.mark.parametrize("method", SMOOTHERS.values(), ids=SMOOTHERS)
every_method = pytest.mark.parametrize(
    "method",
    [*FILTERS.values(), *SMOOTHERS.values()],
    ids=[*FILTERS, *(f"{name} smoother" for name in SMOOTHERS)],
)
FIELDS = list(gaussian_shapes(1, 1, "all"))


def disguised(model, how="function"):
    """A linear model given as functions, so that no method can take a short cut."""

    def hide(f, size):
        known = {"jacobian": f.jacobian, "timed": True, "angles": f.angles}
        if how == "noise":
            known |= {"noise": size, "noise_jacobian": lambda x, k: np.eye(size)}
            return da.Operator(lambda x, w, k: f.wrap(f(x, k) + w), **known)
        if how == "no derivatives":
            del known["jacobian"]
        return da.Operator(lambda x, k: f.wrap(f(x, k)), **known)

    if how == "matrix":
        return model
    return model.replace(
        dynamics=hide(model.dynamics, model.n), observation=hide(model.observation, model.p)
    )


def assert_same(got, want, tolerance, fields=FIELDS):
    for name in fields:
        a, b = getattr(got, name), getattr(want, name)
        scale = max(np.abs(np.nan_to_num(b)).max(), 1)
        assert_allclose(a, b, rtol=0, atol=tolerance * scale, err_msg=name)


@every_filter
@pytest.mark.parametrize("how", ["matrix", "function", "noise", "no derivatives"])
@given(seed=seeds, singular=st.booleans())
def test_on_linear_models_it_is_the_kalman_filter(method, how, seed, singular):
    parts, y = random_problem(seed, singular=singular)
    model = model_of(parts)
    tolerance = 1e-6 if how == "no derivatives" else 1e-9  # central differences keep fewer digits
    assert_same(method(disguised(model, how), y), da.kalman_filter(model, y), tolerance)


@every_smoother
@pytest.mark.parametrize("how", ["matrix", "function", "noise"])
@given(seed=seeds, singular=st.booleans())
def test_on_linear_models_it_is_the_exact_smoother(method, how, seed, singular):
    parts, y = random_problem(seed, singular=singular)
    model = model_of(parts)
    got = method(disguised(model, how), y)
    mean, cov, log_likelihood = condition_jointly(parts, y, len(y))
    assert_allclose(got.mean, mean, atol=1e-7)
    assert_allclose(got.cov, np.einsum("kikj->kij", cov), atol=1e-7)
    assert got.log_likelihood == pytest.approx(log_likelihood)
    assert_same(got, da.rts_smoother(model, y), 1e-8)


@every_method
@given(seed=seeds, singular=st.booleans())
def test_units_change_nothing_in_a_linear_model(method, seed, singular):
    parts, y = random_problem(seed, singular=singular)
    rng = np.random.default_rng(seed)
    a, b = (10.0 ** rng.integers(-9, 10, size) for size in (len(parts["x0"]), y.shape[1]))
    want = method(disguised(model_of(parts)), y)
    got = method(disguised(model_of(in_other_units(parts, a, b))), y * b)
    assert_allclose(got.mean / a, want.mean, atol=1e-7)
    assert_allclose(got.cov / np.outer(a, a), want.cov, atol=1e-7)


@every_method
@pytest.mark.parametrize("variances", [(0.1, 0.1), (0.1, 0)])
def test_units_change_nothing_in_a_nonlinear_model_without_derivatives(method, variances):
    model = da.models.pendulum(dt=0.1, prior=da.Gaussian([1, 0], variances))
    _, y = da.simulate(model, 20, rng=0)
    a, b = np.array([1e9, 1e-9]), 1e-5
    other = da.StateSpaceModel(
        lambda x: a * model.dynamics(x / a),
        lambda x: b * model.observation(x / a),
        model.Q.matrix() * np.outer(a, a),
        b**2 * model.R.matrix(),
        da.Gaussian(a * model.prior.mean, a**2 * model.prior.var),
    )
    got, want = method(other, b * y), method(model, y)
    assert_allclose(got.mean / a, want.mean, atol=1e-7)
    assert_allclose(got.cov / np.outer(a, a), want.cov, atol=1e-7)


def linear(M=1, H=1, Q=0, R=1, mean=0, cov=1, how="function"):
    return disguised(da.StateSpaceModel(M, H, Q, R, da.Gaussian(mean, cov)), how)


@every_filter
@pytest.mark.parametrize("how", ["function", "noise", "no derivatives"])
def test_known_pitfalls(method, how):
    model = partial(linear, how=how)
    got = method(model(Q=1), [1])
    assert_allclose([got.mean, got.var], [[[2 / 3]]] * 2)

    got = method(model(mean=[0, 0]), [[2, np.nan]])
    assert_allclose(got.mean, [[1, 0]], atol=1e-12)
    assert_allclose(got.cov, [np.diag([0.5, 1])], atol=1e-12)

    got = method(model(H=[1, 0], R=0, mean=[0, 0]), [3, 3])
    assert_allclose(got.mean, [[3, 0]] * 2, atol=1e-9)
    assert_allclose(got.cov, [np.diag([0, 1])] * 2, atol=1e-12)

    assert_allclose(method(model(R=1e-4, cov=1e16), [5]).var, [[1e-4]], rtol=1e-6)


@every_smoother
def test_a_smoother_uses_the_step_that_leaves_each_row(method):
    got = method(linear(M=[[[2]], [[3]]], Q=1), [1, 2])
    assert_allclose(got.mean.ravel(), [0.70175, 2.05263], atol=5e-6)


@every_filter
def test_a_wide_correlated_prior(method):
    wide = 1e16 * np.array([[1, 0.6], [0.6, 1]])
    got = method(linear(H=[0, 1], R=1e-4, mean=[0, 0], cov=wide), [5])
    assert_allclose(got.var, [[0.64e16, 1e-4]], rtol=1e-6)
    assert_allclose(got.mean, [[3, 5]], rtol=1e-6)


@every_smoother
def test_smoothing_back_into_a_wide_prior(method):
    got = method(linear(Q=1, R=1e-4, cov=1e16), [np.nan, np.nan, 5])
    assert_allclose(got.var.ravel(), [2.0001, 1.0001, 1e-4], rtol=1e-6)
    assert_allclose(got.mean.ravel(), 5, rtol=1e-6)


@every_method
@pytest.mark.parametrize("how", ["function", "noise", "no derivatives"])
def test_a_perfect_observation_may_repeat_but_not_contradict(method, how):
    model = linear(H=[0.3, -0.7], R=0, mean=[70.1, 30.3], cov=[[2, 1], [1, 3]], how=how)
    once, again = method(model, [0.0]), method(model, [0.0] * 4)
    assert_allclose(again.mean, np.repeat(once.mean, 4, axis=0), rtol=1e-9)
    assert_allclose(again.cov[-1], once.cov[0], rtol=1e-7)
    assert again.log_likelihood == pytest.approx(once.log_likelihood)
    with pytest.raises(da.DivergenceError, match=r"step 1.*contradicts"):
        method(model, [0, 1])


ANGLE = da.Operator(1, angles=[0])


@every_method
@pytest.mark.parametrize("how", ["matrix", "function", "noise", "no derivatives"])
def test_angles_meet_across_the_cut(method, how):
    model = linear(ANGLE, ANGLE, R=0.01, mean=np.radians(179), cov=0.01, how=how)
    got = method(model, [np.radians(-179)])
    assert abs(got.mean.item()) == pytest.approx(np.pi)
    assert got.innovation.item() == pytest.approx(np.radians(2))
    assert got.var.item() == pytest.approx(0.005)


@pytest.mark.parametrize("variance", [np.pi**2 / 3, 10, 4 * np.pi**2, 400])
@pytest.mark.parametrize(
    ("method", "exact"),
    [(da.unscented_kalman_filter, da.kalman_filter), (da.unscented_smoother, da.rts_smoother)],
)
def test_sigma_points_beyond_half_a_turn_are_not_taken_for_near_ones(method, exact, variance):
    spin = da.Operator([[1, 0.1], [0, 1]], angles=[0])
    compass = da.Operator([1, 0], angles=[0])
    model = da.StateSpaceModel(spin, compass, 0.01, 0.1, da.Gaussian([3, 5], [variance, 1]))
    _, y = da.simulate(model, 30, rng=0)
    y[0] = np.nan
    assert_same(method(disguised(model), y), exact(model, y), 1e-9)


@every_method
def test_a_state_that_wraps_is_the_unwrapped_one_less_whole_turns(method):
    M = [[1, 0.1], [0, 1]]
    plain = linear(M, [1, 0], Q=0.001, R=0.01, mean=[3, 5], cov=0.1)
    spin, compass = da.Operator(M, angles=[0]), da.Operator([1, 0], angles=[0])
    wrapping = linear(spin, compass, Q=0.001, R=0.01, mean=[3, 5], cov=0.1)
    _, y = da.simulate(plain, 40, rng=0)
    assert y[-1] > 5 * np.pi
    got, want = method(wrapping, compass.wrap(y)), method(plain, y)
    assert_allclose(got.mean, spin.wrap(want.mean), atol=1e-9)
    assert_allclose(got.cov, want.cov, atol=1e-9)


@every_method
def test_a_target_is_tracked_across_the_cut_as_it_is_on_the_other_side(method):
    west = da.models.range_and_bearing()
    _, y = da.simulate(west, 40, rng=0, start=west.prior.mean)
    assert np.abs(np.diff(y[:, 1])).max() > 6
    east = west.replace(prior=da.Gaussian(-west.prior.mean, west.prior.var))
    turned = west.observation.wrap(y + np.array([0, np.pi]))
    assert_allclose(method(west, y).mean, -method(east, turned).mean, atol=1e-8)


@pytest.mark.parametrize("store", ["all", "variances"])
@pytest.mark.parametrize("name", ["pendulum", "range_and_bearing"])
def test_the_short_cut_equals_the_plain_step(name, store):
    model = getattr(da.models, name)()
    _, y = da.simulate(model, 60, rng=1)
    y[np.random.default_rng(0).random(y.shape) < 0.2] = np.nan
    for method in (da.unscented_kalman_filter, partial(da.extended_kalman_filter, inflation=1.02)):
        got, plain = (method(model, y, store=store, engine=name) for name in ("auto", "plain"))
        assert_same(got, plain, 1e-10, gaussian_shapes(model.n, model.p, store))
        assert (got.cov is None) == (store == "variances")


@every_filter
def test_a_run_can_be_continued(method):
    model = da.models.pendulum()
    _, y = da.simulate(model, 20, rng=0)
    rest = method(model.replace(prior=method(model, y[:9]).final), y[9:])
    assert_allclose(rest.mean, method(model, y).mean[9:], atol=1e-10)


@pytest.mark.parametrize("kind", ["extended", "unscented"])
def test_single_steps_make_up_the_filter(kind):
    forecast, analysis, whole = (
        getattr(da, f"{kind}_{part}") for part in ("forecast", "analysis", "kalman_filter")
    )
    model = da.models.range_and_bearing().replace(R=[np.diag([r, 0.01]) for r in (1, 2, 3)])
    _, y = da.simulate(model, 3, rng=0)
    y[1, 0], belief = np.nan, model.prior
    for k, row in enumerate(y):
        belief = analysis(model, forecast(model, belief, k), row, k)
    assert_allclose(belief.mean, whole(model, y).mean[-1])
    assert_allclose(belief.cov, whole(model, y).cov[-1])
    with pytest.raises(ValueError, match="k is 3"):
        forecast(model, belief, 3)


@every_method
@pytest.mark.parametrize("K", [1, 2])
def test_shapes_integers_and_pandas(method, K):
    model, y = linear(mean=[1, 2], Q=1), pd.DataFrame([[1, None], [3, 4]][:K], dtype="Int64")
    got = method(model, y)
    assert got.mean.shape == (K, 2) and got.cov.shape == got.gain.shape == (K, 2, 2)
    want = method(linear(mean=[1.0, 2.0], Q=1), [[1, np.nan], [3, 4]][:K])
    assert_allclose(got.mean, want.mean)


@every_method
def test_a_blow_up_names_its_step_and_keeps_the_rows_before(method):
    model = da.StateSpaceModel(lambda x: x**3, 1, Q=0, R=1, prior=da.Gaussian(10, 1e-4))
    with pytest.raises(da.DivergenceError, match="no longer finite") as caught:
        method(model, np.full(20, np.nan))
    assert 0 < caught.value.step == len(caught.value.partial.mean)
    assert np.isfinite(caught.value.partial.mean).all()


@every_method
def test_an_undefined_observation_is_not_taken_for_a_gap(method):
    model = da.StateSpaceModel(1, np.sqrt, Q=0, R=1, prior=da.Gaussian(-1, 0.01))
    with pytest.raises(da.DivergenceError, match="step 0"):
        method(model, [1])


@every_method
def test_bad_input_is_named(method):
    with pytest.raises(ValueError, match="y has shape"):
        method(linear(), np.zeros((3, 2)))
    with pytest.raises(ValueError, match="infinite variance"):
        method(linear(cov=np.inf), [1])


@pytest.mark.parametrize("kind", ["extended", "unscented"])
def test_it_tends_to_the_exact_posterior_in_proportion_to_the_noise(kind):
    def gaps(size):
        model = da.StateSpaceModel(
            da.Operator(lambda x: x + 0.3 * np.sin(x), vectorized=True),
            da.Operator(lambda x: x + 0.1 * x**3, vectorized=True),
            Q=size**2,
            R=4 * size**2,
            prior=da.Gaussian(0.5, 2 * size**2),
        )
        _, y = da.simulate(model, 6, rng=0)
        exact = da.grid_filter(model, y, np.arange(-1, 4, size / 3))
        got = getattr(da, f"{kind}_kalman_filter")(model, y)
        return np.abs([(got.mean - exact.mean) / exact.std, got.std / exact.std - 1]).max(axis=1)

    assert_allclose(gaps(0.04) / gaps(0.01), 4, rtol=0.25)


@every_smoother
def test_smoothing_the_pendulum_is_better_than_filtering_and_as_good_as_it_claims(method):
    model = da.models.pendulum(dt=0.05, R=0.01, prior=da.Gaussian([1, 0], 0.01))
    smoothed, filtered, claimed = [], [], []
    for seed in range(30):
        truth, y = da.simulate(model, 60, rng=seed)
        got = method(model, y)
        smoothed.append((got.mean - truth) ** 2)
        filtered.append((da.extended_kalman_filter(model, y).mean - truth) ** 2)
        claimed.append(got.var)
    assert np.mean(smoothed) < 0.6 * np.mean(filtered)
    assert np.mean(np.divide(smoothed, claimed)) == pytest.approx(1, abs=0.25)
