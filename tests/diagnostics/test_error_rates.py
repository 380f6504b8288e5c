"""Each test rejects a right filter as often as it says, and a wrong one nearly always."""

import functools

import numpy as np
import pytest
from scipy import stats

import dalib as da
from dalib import diagnostics
from tests.diagnostics.twins import PAIR, twins, with_gaps

pytestmark = pytest.mark.slow

RUNS, STEPS = 2000, 400
every_gap = pytest.mark.parametrize("gaps", ["none", "scattered", "two rates"])
both_stores = pytest.mark.parametrize("store", ["all", "variances"])


@functools.cache
def records():
    return twins(PAIR, RUNS, STEPS, seed=0)


def four_sigma(rate):
    return 4 * np.sqrt(rate * (1 - rate) / RUNS)


def assert_nominal(p_values):
    for rate in (0.01, 0.05, 0.2):
        assert np.abs((p_values < rate).mean(axis=0) - rate).max() < four_sigma(rate)


@every_gap
def test_tests_of_each_component_keep_their_rate(gaps):
    run = da.kalman_filter(PAIR, with_gaps(records()[1], gaps), store="variances")
    assert_nominal(diagnostics.bias(run).p_value)
    assert_nominal(diagnostics.ljung_box(run).p_value)
    found = diagnostics.autocorrelation(run, 5)
    outside = (np.abs(found.values) > found.band).mean(axis=0)
    assert np.abs(outside - 0.05).max() < four_sigma(0.05)
    assert (~diagnostics.summary(run).passed).mean() < 0.05 + four_sigma(0.05)


@every_gap
@both_stores
def test_nis_and_nees_keep_their_rate(gaps, store):
    truth, y = records()
    run = da.kalman_filter(PAIR, with_gaps(y, gaps), store=store)
    for test in (diagnostics.nis(run), diagnostics.nees(run, truth)):
        assert_nominal(test.p_value)
        inside = (test.interval[:, 0] < test.ratio) & (test.ratio < test.interval[:, 1])
        assert np.array_equal(inside, test.p_value > 0.05)


def test_nis_keeps_its_rate_when_each_series_has_its_own_gaps():
    y = records()[1][:, :6].copy()
    y[:, 1:][np.random.default_rng(1).random((RUNS, 5, 2)) < 0.4] = np.nan
    assert_nominal(diagnostics.nis(da.kalman_filter(PAIR, y)).p_value)


def test_nudging_with_the_best_gain_is_white_at_the_nominal_rate():
    # Q = 1 and R = 2 give the steady gain 1/2, and Pᵃ = 1 starts there. Only the innovations stay.
    model = da.models.random_walk(Q=1, R=2)
    y = twins(model, RUNS, STEPS, seed=0)[1]
    run = da.kalman_filter(model, y, store="variances")
    assert np.allclose(da.nudging(model, y[0], 0.5).innovation, run.innovation[0])
    bare = da.Estimate(mean=run.mean, innovation=run.innovation)
    assert_nominal(diagnostics.ljung_box(bare).p_value)
    assert_nominal(diagnostics.bias(bare).p_value)


def test_nees_keeps_its_rate_where_plain_chi_squared_does_not():
    model = da.models.random_walk(Q=0.01, R=1)
    truth, y = twins(model, RUNS, 1000, seed=0)
    test = diagnostics.nees(da.kalman_filter(model, y), truth)
    low, high = stats.chi2.interval(0.95, 1000)
    assert np.mean((1000 * test.ratio < low) | (1000 * test.ratio > high)) > 0.4
    assert_nominal(test.p_value)
    assert stats.kstest(test.values[:, -1], "chi2", args=(1,)).pvalue > 1e-3


def test_nees_is_cautious_when_errors_never_decorrelate():
    model = da.models.random_walk(Q=0, R=1)
    truth, y = twins(model, RUNS, STEPS, seed=0)
    test = diagnostics.nees(da.kalman_filter(model, y), truth)
    assert np.median(test.dof) == 1
    assert (test.p_value < 0.05).mean() < 0.05


@every_gap
@both_stores
def test_mistuned_filters_are_caught(gaps, store):
    truth, y = twins(PAIR, 200, 600, seed=0)  # the worst gaps leave 400 innovations a sensor
    y, (_, _, Q, R) = with_gaps(y, gaps), PAIR.matrices()

    def failures(observed=y, **changes):
        run = da.kalman_filter(PAIR.replace(**changes), observed, store=store)
        report = diagnostics.summary(run, truth)
        return {name: np.mean(f.p_value < report.threshold) for name, f in report.findings.items()}

    for factor in (1 / 30, 30):
        assert failures(Q=factor * Q)["whiteness"] > 0.9
    for factor in (1 / 3, 3):
        scaled = failures(Q=factor * Q, R=factor * R, prior=da.Gaussian([1, -1], 4 * factor))
        assert min(scaled["NIS"], scaled["NEES"]) > 0.9
        assert scaled["whiteness"] < 0.05  # the gain is still right
    assert failures(y + np.array([0, 1.5]))["bias"] > 0.9


@pytest.mark.parametrize(("rows", "p"), [(4, 1), (20, 1), (100, 1), (30, 5), (15, 40), (50, 40)])
def test_a_summary_keeps_its_rate_on_short_records_and_many_sensors(rows, p):
    model = da.models.random_walk(prior=da.Gaussian(np.zeros(p), 1))
    run = da.kalman_filter(model, twins(model, RUNS, rows, seed=0)[1], store="variances")
    report = diagnostics.summary(run)
    assert 0.01 < (~report.passed).mean() < 0.05 + four_sigma(0.05)
    assert report.outliers.any(axis=(1, 2)).mean() < 0.0005 + four_sigma(0.0005)
