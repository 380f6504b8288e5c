"""What a diffuse prior leaves undetermined counts for nothing."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dalib as da
from dalib import diagnostics

pytestmark = pytest.mark.filterwarnings("error")

DESIGN = np.c_[np.ones(60), np.arange(60) >= 40]
TRUTH = np.tile([50.0, -20.0], (60, 1))
Y = DESIGN @ TRUTH[0] + np.random.default_rng(0).standard_normal(60)


def regression(mean=0.0, var=np.inf):
    return da.StateSpaceModel(1, DESIGN[:, None], 0, 1, da.Gaussian([mean, mean], var))


def run(mean=0.0, **options):
    return da.kalman_filter(regression(mean), Y, form="information", **options)


@pytest.mark.parametrize("store", ["all", "variances"])
def test_the_nis_is_the_residual_sum_of_squares(store):
    test = diagnostics.nis(run(store=store))
    assert test.dof == 58 and np.flatnonzero(test.counts == 0).tolist() == [0, 40]
    assert test.ratio == pytest.approx(np.linalg.lstsq(DESIGN, Y)[1].item() / 58)


def test_only_determined_variables_are_scored():
    estimate = run()
    test, error = diagnostics.nees(estimate, TRUTH), Y[:10].mean() - 50
    assert test.counts.tolist() == [1] * 40 + [2] * 20
    assert test.values[9] == pytest.approx(10 * error**2)
    assert diagnostics.rmse(estimate, TRUTH)[9] == pytest.approx(abs(error))
    assert diagnostics.spread(estimate)[9] == pytest.approx(0.1**0.5)
    alone = da.Estimate(mean=estimate.mean[:, :1], var=estimate.var[:, :1])
    assert_allclose(
        diagnostics.crps(estimate, TRUTH)[:40], diagnostics.crps(alone, TRUTH[:, 0])[:40]
    )
    nothing = da.Estimate(mean=np.zeros((1, 1)), var=np.full((1, 1), np.inf))
    assert np.isnan([diagnostics.rmse(nothing, [1]), diagnostics.crps(nothing, [1])]).all()


def test_the_arbitrary_mean_of_the_prior_changes_nothing():
    def everything(estimate):
        return [
            diagnostics.standardized_innovations(estimate),
            diagnostics.autocorrelation(estimate).values,
            diagnostics.bias(estimate),
            diagnostics.desroziers(regression(), estimate),
            diagnostics.rmse(estimate, TRUTH),
            diagnostics.crps(estimate, TRUTH),
            [test[:2] for test in diagnostics.summary(estimate, TRUTH).findings.values()],
        ]

    only_matrices = dataclasses.replace(run(1e3), var=None, innovation_var=None)
    for first, second in zip(everything(run()), everything(only_matrices), strict=True):
        assert_allclose(first, second, rtol=1e-8)
    assert diagnostics.desroziers(regression(), run()).counts.item() == 58
    assert not diagnostics.summary(run()).outliers.any()


def test_a_row_that_is_partly_diffuse_keeps_the_rest():
    model = da.StateSpaceModel(1, 1, 0, 1, da.Gaussian([0, 0], [np.inf, 3]))
    test = diagnostics.nis(da.kalman_filter(model, [[100, 4]], form="information"))
    assert test.dof == 1 and test.ratio == pytest.approx(4)


@pytest.mark.parametrize("name", ["regression", "trend"])
def test_lagged_covariances_are_the_limit_of_a_wide_prior(name):
    model = regression()
    if name == "trend":
        model = model.replace(dynamics=[[1, 0.3], [0, 1]], observation=[[1, 0]], Q=0.1)
    gain = da.kalman_filter(model.replace(R=5), Y, form="information").gain
    found = diagnostics.lagged_covariance(model, gain, 3)[..., 0, 0]
    wide = model.replace(prior=da.Gaussian([0, 0], 1e4))
    expected = diagnostics.lagged_covariance(wide, gain, 3)[..., 0, 0]
    free = np.flatnonzero(expected[:, 0] > 100)
    assert np.flatnonzero(np.isinf(found[:, 0])).tolist() == free.tolist() and len(free) == 2
    rows, lags = np.indices(found.shape)
    touched = np.isin(rows, free) | np.isin(rows - lags, free)
    assert_allclose(found[~touched], expected[~touched], atol=1e-8)
    assert not found[touched & (lags > 0)].any()
