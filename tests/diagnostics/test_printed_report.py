"""Each verdict that a summary prints follows from the numbers printed beside it."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import dalib as da
from dalib import diagnostics
from dalib.diagnostics.report import Finding, Summary

NOISE = np.random.default_rng(0).standard_normal(2004)


def printed(innovations, **options):
    never_learns = da.nudging(da.models.random_walk(), innovations, gain=0)
    return str(diagnostics.summary(never_learns, **options))


@settings(derandomize=True)
@given(st.floats(1e-4, 0.2), st.floats(-1, 1), st.integers(0, 17))
def test_a_p_value_prints_on_its_own_side_of_the_threshold(threshold, offset, closeness):
    p = threshold * (1 + offset / 10**closeness)
    text = str(Summary({"NIS": Finding(1.1, p)}, {}, threshold))
    shown, limit = map(float, re.findall(r"p = ([\d.e-]*\d)", text))
    assert (shown < limit) == ("FAILS" in text) == (p < threshold)


def test_a_borderline_p_value_gets_another_digit():
    text = str(Summary({"NIS": Finding(1.1, 0.0171)}, {}, 0.05 / 3))
    assert "p = 0.0171 " in text and "below p = 0.0167)" in text


@pytest.mark.parametrize("lags", [3, 10])
def test_whiteness_prints_the_statistic_that_gives_its_p_value(lags):
    line = re.search(r"chi2\((\d+)\) +(\S+) +p = (\S+)", printed(NOISE, lags=lags, burn_in=50))
    assert int(line[1]) == lags
    assert stats.chi2.sf(float(line[2]), lags) == pytest.approx(float(line[3]), rel=0.06)


@pytest.mark.parametrize(
    ("lag", "sign", "fault"),
    [(1, 1, "gain too low?"), (1, -1, "gain too high?"), (4, -1, "correlated")],
)
def test_a_failure_names_the_lag_and_blames_the_gain_only_for_the_first(lag, sign, fault):
    text = printed(NOISE[lag:] + sign * NOISE[:-lag], level=0.999)
    assert f"FAILS: {fault}" in text
    correlation = re.search(rf"the correlation at lag {lag} is (\S+)", text)[1]
    assert float(correlation) == pytest.approx(sign / 2, abs=0.07)
