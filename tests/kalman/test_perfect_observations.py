"""Under a singular R, a variance is right or there is a warning."""

import warnings
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dalib as da


def by_steps(forecast, analyse):
    def run(model, y):
        belief = model.prior
        for row in y:
            belief = analyse(model, forecast(model, belief), row)
        return da.Estimate(mean=[belief.mean], var=[belief.var])

    return run


def as_functions(method):
    def run(model, y):
        M, H, _, _ = model.matrices()
        return method(model.replace(dynamics=lambda x: M @ x, observation=lambda x: H @ x), y)

    return run


FORMS = ("joseph", "short", "serial", "sqrt", "information")
NONLINEAR = (da.extended_kalman_filter, da.unscented_kalman_filter)
NONLINEAR += (da.extended_smoother, da.unscented_smoother)
METHODS = {
    **{form: partial(da.kalman_filter, form=form) for form in FORMS},
    **{f.__name__: f for f in (da.rts_smoother, *NONLINEAR)},
    **{f"{f.__name__} of functions": as_functions(f) for f in NONLINEAR},
    "reduced rank": partial(da.extended_kalman_filter, rank=2),
    "kalman steps": by_steps(da.kalman_forecast, da.kalman_analysis),
    "extended steps": by_steps(da.extended_forecast, da.extended_analysis),
    "unscented steps": by_steps(da.unscented_forecast, da.unscented_analysis),
}
Y, GAP = [0, 0.06, 0.02, 0.05, 0.04], np.nan

# M, H, Q, R, y, and the last mean and variance of the second variable under a flat prior.
PROBLEMS = {
    "drift": ([[1, 1], [0, 1]], [1, 0], [1e-3, 0], 0, Y, 0.01, 1e-3 / 4),
    "two rows": ([[1, 1], [0, 1]], [1, 0], [1e-3, 0], 0, Y[:2], 0.06, 1e-3),
    "bias": (1, [[1, 1], [1, 0]], [1e-3, 0], 0, [[0.5, GAP], [GAP, 0.2]], 0.3, 1e-3),
    "one noisy sensor": (1, [[1, 1], [1, 0]], 0, [0, 1e-3], [[0.5, 0.2]], 0.3, 1e-3),
}


def run(method, problem, prior):
    M, H, Q, R, y, *_ = PROBLEMS[problem]
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            estimate = method(da.StateSpaceModel(M, H, Q, R, da.Gaussian([0, 0], prior)), y)
        except da.DivergenceError:
            return None, True
    return estimate, any(w.category is da.RoundOffWarning for w in caught)


@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize("name", METHODS)
def test_a_wide_prior_gives_the_right_variance_or_a_warning(name, problem):
    for prior in (1e3, 1e6, 1e9, 1e10, 1e11, 1e12, 1e14, 1e16, 1e20):
        estimate, warned = run(METHODS[name], problem, prior)
        assert not warned or prior > (1e16 if name in ("sqrt", "rts_smoother") else 1e6), prior
        if not warned:
            got = estimate.mean[-1, 1], estimate.var[-1, 1]
            assert_allclose(got, PROBLEMS[problem][-2:], rtol=0.02, err_msg=f"prior {prior:g}")


@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize("name", [*FORMS, "rts_smoother"])
def test_an_infinite_prior_is_exact(name, problem):
    estimate, warned = run(METHODS[name], problem, np.inf)
    assert not warned
    assert_allclose((estimate.mean[-1, 1], estimate.var[-1, 1]), PROBLEMS[problem][-2:])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", [name for name in METHODS if "functions" not in name])
def test_a_variance_that_is_rightly_zero_gives_no_warning(name):
    seen_whole = da.StateSpaceModel(1, 1, 1e-3, 0, da.Gaussian([0, 0], 1e14))
    assert not METHODS[name](seen_whole, [[1, 2], [3, 4]]).var.round(12).any()
    line = da.StateSpaceModel([[1, 1], [0, 1]], [1, 0], 0, 0, da.Gaussian([0, 0], 1e12))
    assert_allclose(METHODS[name](line, [1, 3, 5]).mean[-1], [5, 2])
    arma = da.StateSpaceModel([[0.5, 1], [0, 0]], [1, 0], [[1, 0.3], [0.3, 0.09]], 0, line.prior)
    y = np.random.default_rng(0).normal(size=60)
    assert METHODS[name](arma.replace(prior=da.Gaussian([0, 0], 1e6)), y).var[-1, 1] < 1e-12


def test_a_small_variance_beside_a_huge_one_is_kept():
    estimate = da.blue(da.Gaussian([0, 0], [1e14, 1e-3]), 5, [1, 1], 0)
    assert_allclose(estimate.var, 1e-3)


@pytest.mark.parametrize("name", ["sqrt", "rts_smoother"])
def test_square_roots_warn_at_their_own_limit(name):
    assert run(METHODS[name], "drift", 1e30)[1]
