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


@given(st.sampled_from(["NIS", "NEES", "bias"]), st.floats(-1, 1), st.integers(0, 12))
def test_a_failing_value_prints_on_the_side_that_is_blamed(name, offset, closeness):
    neutral = 0 if name == "bias" else 1
    value = neutral + np.copysign(0.1 + abs(offset) / 2, offset) / 10**closeness
    text = str(Summary({name: Finding(value, 1e-4)}, {}, 0.05))
    shown = float(text.split()[2])
    assert shown != neutral and (shown > neutral) == bool(re.search("overconf|too low", text))


@settings(derandomize=True, deadline=None, max_examples=300)
@given(
    st.sampled_from([4, 15, 60, 400, 5000]),
    st.integers(1, 4),
    st.sampled_from([0.5, 0.95, 0.999]),
    st.sampled_from([0, 0, 7, 1e4]),
    st.integers(0, 10**6),
)
def test_every_printed_verdict_follows_from_its_numbers(rows, p, level, spike, seed):
    rng = np.random.default_rng(seed)
    shift, memory, stretch = rng.normal(0, 2 / rows**0.5, 3)
    noise = rng.standard_normal((rows + 1, p))
    d = shift + np.exp(stretch / 2) * (noise[1:] + memory * noise[:-1])
    d[rng.integers(rows), 0] += spike
    run = da.Estimate(mean=d, var=1 + 0 * d, innovation=d, innovation_var=1 + 0 * d)
    report = diagnostics.summary(run, 0 * d, level=level)
    *entries, last = (" ".join(entry.split()) for entry in re.split(r"\n(?=\S)", str(report)))
    limit = float(re.search(r"below p = (\S+)\)", last)[1])
    assert ("FAILS" in str(report)) == ("is likely" in last) == (not report.passed)
    for entry in (entry for entry in entries if not entry.startswith("Not tested")):
        name, _, value, p_value = re.match(r"(\S+) (\S+) (\S+) p = (\S+)", entry).groups()
        value, p_value = float(value), float(p_value)
        assert ("FAILS" in entry) == (p_value < limit)
        assert "overconfident" not in entry or value > 1
        assert "underconfident" not in entry or value < 1
        assert "forecasts too low" not in entry or value > 0
        assert "forecasts too high" not in entry or value < 0
        if name == "whiteness":
            count = re.search(r"p is (\d+) times", entry)
            own = stats.chi2.sf(value, 10) * (int(count[1]) if count else 1)
            assert p_value == pytest.approx(min(own, 1), rel=0.06, abs=1e-300)
        if found := re.search(r"lag (\d+) is (\S+) \(its band is ±(\S+)\)", entry):
            lag, r, band = map(float, found.groups())
            assert ("gain too low" in entry) == (lag == 1 and r > band)
            assert ("gain too high" in entry) == (lag == 1 and r < -band)


def test_one_failure_in_a_large_batch_is_not_rounded_away():
    text = str(Summary({"NIS": Finding(np.ones(5000), np.r_[0, np.ones(4999)])}, {}, 0.05))
    assert "fails in 1 of 5000" in text and "4999 of 5000 series pass" in text
