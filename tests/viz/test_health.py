import matplotlib.pyplot as plt
import numpy as np
import pytest

import dalib as da
from dalib import diagnostics, viz
from tests.diagnostics.twins import PAIR, twins, with_gaps

TRUTH, Y = twins(PAIR, 2, 200, seed=0)
Y = with_gaps(Y, "scattered")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def panels():
    plt.gcf().canvas.draw()
    return {ax.get_label(): ax for ax in plt.gcf().axes}


def test_it_draws_what_the_diagnostics_find():
    run = da.kalman_filter(PAIR.replace(Q=0.003), Y[0])
    report, axes = viz.health(run, TRUTH[0], lags=6), panels()
    assert report.findings == diagnostics.summary(run, TRUTH[0], lags=6).findings
    assert list(axes) == ["bias", "whiteness", "NIS", "NEES"]
    assert "fails" in axes["NEES"].get_title()
    z, r = diagnostics.standardized_innovations(run), diagnostics.autocorrelation(run, 6).values
    np.testing.assert_allclose(axes["bias"].lines[1].get_ydata(), z[:, 1])
    np.testing.assert_allclose(np.ravel(axes["whiteness"].lines[0].get_ydata()), r[:, 0])
    first = diagnostics.nees(run, TRUTH[0]).values[:10].mean() / 2
    assert axes["NEES"].patches[0].get_data().values[0] == pytest.approx(first)
    assert np.flatnonzero(np.isnan(axes["NIS"].patches[0].get_data().values)).tolist() == [4, 5, 6]


def test_it_draws_only_what_a_result_allows():
    viz.health(da.nudging(PAIR, Y[0], 0.2), TRUTH[0])
    assert list(panels()) == ["bias", "whiteness"]
    viz.health(da.kalman_filter(PAIR, Y[0, :8], store="variances"))
    assert list(panels()) == ["bias", "NIS"]
    viz.health(da.Estimate(mean=TRUTH[0] + 1, var=np.ones((200, 2))), TRUTH[0])
    assert list(panels()) == ["NEES"]


def test_of_many_components_the_faulty_one_is_drawn():
    model = da.models.random_walk(prior=da.Gaussian(np.zeros(9), 1))
    y = da.simulate(model, 200, rng=0)[1]
    y[:, 7] += 3 * (-1) ** np.arange(200)
    y[:, 0] = np.nan
    assert viz.health(da.kalman_filter(model, y)).findings["whiteness"].component == 7
    labels = panels()["bias"].get_legend_handles_labels()[1]
    assert len(labels) == 3 and "component 7" in labels


def test_a_batch_needs_a_choice_of_series():
    batch, alone = da.kalman_filter(PAIR, Y), da.kalman_filter(PAIR, Y[1])
    for run, series in ((batch, None), (batch, 2), (alone, 0)):
        with pytest.raises(ValueError, match=f"series is {series}"):
            viz.health(run, series=series)
    assert not plt.get_fignums()
    got = viz.health(batch, TRUTH, series=1).findings["NEES"].value
    assert got == pytest.approx(diagnostics.nees(alone, TRUTH[1]).ratio)


def test_an_outlier_is_ringed_and_named():
    model = da.models.random_walk(prior=da.Gaussian(np.zeros(9), 1))
    y = da.simulate(model, 100, rng=0)[1]
    y[99, 6] += 50
    assert not viz.health(da.kalman_filter(model, y)).passed
    ax = panels()["bias"]
    assert "component 6" in ax.get_legend_handles_labels()[1]
    assert ax.lines[-1].get_xdata().tolist() == [100]
    assert "row 99, component 6" in plt.gcf().get_supxlabel()


@pytest.mark.filterwarnings("error")
def test_a_diffuse_start_is_left_blank():
    model = PAIR.replace(prior=da.Gaussian([0, 0], np.inf))
    run = da.kalman_filter(model, twins(PAIR, 1, 200, seed=0)[1][0], form="information")
    viz.health(run, TRUTH[0])
    assert np.flatnonzero(np.isnan(panels()["bias"].lines[0].get_ydata())).tolist() == [0]


def test_a_series_of_a_batch_keeps_its_angles():
    batch = da.Estimate(mean=np.full((2, 5, 1), np.pi - 0.1), var=np.full((2, 5, 1), 0.01))
    object.__setattr__(batch, "angles", (0,))
    report = viz.health(batch, np.full(5, 0.1 - np.pi), series=1)
    assert report.findings["NEES"].value == pytest.approx(4)
