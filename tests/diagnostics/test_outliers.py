"""A summary names planted outliers, and blames nothing else for what they explain."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import dalib as da
from dalib.diagnostics import nis, summary
from tests.diagnostics.twins import PAIR, twins
from tests.test_every_method import METHODS, MODEL

WALK = da.models.random_walk(Q=1, R=4)
Y = da.simulate(WALK, 270, rng=0)[1]


def words(run, *truth, **options):
    return " ".join(str(summary(run, *truth, **options)).split())


def spoiled(y, where, by):
    y = y.copy()
    y[where] += by
    return y


def from_innovations(d):
    return da.Estimate(mean=np.zeros_like(d), innovation=d, innovation_var=np.ones_like(d))


@pytest.mark.parametrize("rows", [6, 30, 270])
def test_a_fit_that_swallowed_a_wrong_prior_does_not_pass(rows):
    run = da.kalman_filter(WALK.replace(Q=3185**2 / rows), 3185 + Y[:rows])
    report = summary(run)
    assert all(test.p_value > 0.2 for test in report.findings.values())
    assert report.passed is False and np.flatnonzero(report.outliers).tolist() == [0]
    assert "row 0, component 0" in words(run) and "suspect the prior" in words(run)


@pytest.mark.parametrize(("gain", "rows"), [(0.02, 270), (0.1, 100), (0.4, 20), (1, 20)])
def test_a_wrong_prior_is_named_however_slowly_it_is_forgotten(gain, rows):
    y = np.r_[np.full((4, 1), np.nan), 3185 + Y[:rows]]
    text = words(da.nudging(WALK, y, gain))
    assert "row 4," in text and "suspect the prior" in text and "gain" not in text


def test_burn_in_leaves_the_start_out():
    assert not summary(da.kalman_filter(WALK, 3185 + Y), burn_in=40).outliers.any()


@pytest.mark.parametrize("R", [4, 3700])
@pytest.mark.parametrize("length", [1, 3])
def test_codes_in_the_middle(R, length):
    text = words(da.kalman_filter(WALK.replace(R=R), spoiled(Y, slice(150, 150 + length), -999)))
    assert "FAILS: row 150, component 0" in text
    assert not any(word in text for word in ("prior", "gain too high", "confident"))
    assert R == 3700 or "gain" not in text  # the data have R = 4, so that gain is too low


def test_the_reading_is_named_and_not_its_larger_echo():
    boat = da.models.constant_velocity(q=10, R=1, dimensions=1)
    run = da.kalman_filter(boat, spoiled(da.simulate(boat, 100, rng=0)[1], 50, 500))
    assert np.abs(run.innovation).argmax() == 51 and "row 50," in words(run)


@settings(derandomize=True, deadline=None)
@given(st.integers(1, 60), st.integers(10, 40), st.integers(0, 10**6))
def test_one_entry_among_many_sensors(rows, p, seed):
    rng = np.random.default_rng(seed)
    where = rng.integers(rows), rng.integers(p)
    d = rng.standard_normal((rows, p))
    d[rng.random(d.shape) < 0.1] = np.nan
    d[where] = -40
    assert summary(from_innovations(d)).outliers[where]
    assert "row {}, component {} ".format(*where) in words(from_innovations(d))


def test_a_lone_outlier_has_students_p_value():
    d = spoiled(np.random.default_rng(0).standard_normal((50, 1)), 20, 12)
    t = abs(d[20, 0]) / np.sqrt(np.mean(np.delete(d, 20) ** 2))
    p = 50 * 2 * stats.t.sf(t, 49)
    bare = da.Estimate(mean=d, innovation=d)
    assert f"size {t:.1f} p = {p:.2g} FAILS" in words(bare)


def test_a_sensor_that_is_wrong_only_beside_its_neighbours():
    model = da.StateSpaceModel(1, np.ones((4, 1)), Q=1e4, R=1, prior=da.Gaussian(0, 1))
    y = spoiled(da.simulate(model, 80, rng=0)[1], (33, 2), 40)
    assert "row 33, component 2" in words(da.kalman_filter(model, y))


def test_a_batch_marks_each_series():
    y = spoiled(twins(PAIR, 4, 80, seed=0)[1], (2, 30, 1), 100)
    report = summary(da.kalman_filter(PAIR, y))
    assert np.flatnonzero(report.outliers.any(axis=(1, 2))).tolist() == [2]
    assert np.array_equal(report.outliers[2], summary(da.kalman_filter(PAIR, y[2])).outliers)
    assert not report.passed[2] and "outliers   fails in 1 of 4 series" in str(report)


@pytest.mark.filterwarnings("ignore::dalib.ResultWarning")
@pytest.mark.parametrize("name", METHODS)
def test_every_method(name):
    y = np.random.default_rng(0).normal(size=(40, 2))
    run = METHODS[name](MODEL, spoiled(y, (39, 1), 40))
    if run.innovation is not None:
        assert "row 39, component 1" in words(run)


def test_a_fault_that_came_before_the_outlier_keeps_its_name():
    run = da.kalman_filter(WALK.replace(Q=0.01), spoiled(Y, 260, 60))
    assert "row 260," in words(run) and "gain too low?" in words(run)
    assert summary(run).findings["NIS"].value == nis(run).ratio


def test_heavy_tails_are_named():
    d = np.random.default_rng(0).standard_t(2, (1000, 1))
    text = words(from_innovations(d))
    assert "heavy tails" in text and "overconfident" not in text


@pytest.mark.parametrize("wrong", [{"Q": 0}, {"Q": 100}, {"R": 0.04}, {"Q": 0.01, "R": 0.04}])
def test_wrong_variances_are_not_called_outliers(wrong):
    run = da.kalman_filter(WALK.replace(**wrong), twins(WALK, 300, 100, seed=0)[1])
    assert summary(run).outliers.any(axis=(1, 2)).mean() < 0.02


def test_a_filter_that_strays_gradually_has_no_outliers():
    run = da.kalman_filter(WALK, Y + np.maximum(np.arange(270) - 240, 0)[:, None] ** 2)
    assert not summary(run).passed and not summary(run).outliers.any()


@pytest.mark.parametrize("seed", range(3))
def test_gross_errors_in_an_ensemble_filter_are_not_blamed_on_its_gain(seed):
    model = da.StateSpaceModel(da.models.lorenz96(), 1, 0, 1, da.Gaussian(np.eye(40)[0], 0.1))
    truth, y = da.simulate(model, 300, rng=seed)
    bad = np.random.default_rng(seed).random(y.shape) < 0.01
    ring = da.Localization(range(40), range(40), half_width=7.28, period=40)
    run = da.ensemble_kalman_filter(
        model, y + 30 * bad, members=10, inflation=1.04, localization=ring, rng=10 + seed
    )
    assert summary(run).outliers[bad].mean() > 0.95
    text = words(run, truth)
    assert "outliers" in text and not any(w in text for w in ("gain", "confident", "prior"))
