import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import chisquare, norm

import dalib as da
from dalib.diagnostics import crps, rank_histogram, rmse, spread
from tests.oracles import seeds


class Weighted(da.Estimate):
    members, weights = np.array([[[3.0], [0.0]]]), np.array([[0.25, 0.75]])


@given(seeds)
def test_crps_is_the_double_sum(seed):
    rng = np.random.default_rng(seed)
    E, truth = rng.integers(4, size=(3, 5, 2)), rng.integers(4, size=(3, 2))
    pairs = np.abs(E[:, :, None] - E[:, None]).mean(axis=(1, 2))
    assert_allclose(crps(E, truth), (np.abs(E - truth[:, None]).mean(1) - pairs / 2).mean(1))


def test_crps_with_weights_and_of_a_gaussian_is_the_integral():
    assert_allclose(crps(Weighted(mean=np.zeros((1, 1))), [1]), 0.75**2 * 1 + 0.25**2 * 2)
    belief = da.Estimate(mean=np.array([[1.0], [1.0]]), var=np.array([[4.0], [0.0]]))
    below = quad(lambda x: norm.cdf(x, 1, 2) ** 2, -np.inf, 2.5)[0]
    above = quad(lambda x: norm.sf(x, 1, 2) ** 2, 2.5, np.inf)[0]
    assert_allclose(crps(belief, [2.5, 2.5]), [below + above, 1.5])


def test_ranks_are_level_for_one_more_member_even_with_ties():
    draws = np.random.default_rng(0).normal(size=(4000, 6, 2)).clip(0)
    counts = rank_histogram(draws[:, 1:], draws[:, 0])
    assert counts.sum() == pytest.approx(8000)
    assert chisquare(counts).pvalue > 0.01
    assert_allclose(rank_histogram(draws[:, 1:], draws[:, 0] + 99), [0, 0, 0, 0, 0, 8000])


def test_the_spread_of_a_kalman_filter_matches_its_error():
    model = da.models.random_walk(prior=da.Gaussian(np.zeros(10), 1))
    truth, y = da.simulate(model, 1000, rng=0)
    estimate = da.kalman_filter(model, y)
    ratio = np.mean(rmse(estimate, truth) ** 2) / np.mean(spread(estimate) ** 2)
    assert ratio == pytest.approx(1, abs=0.06)


def test_bad_input():
    bare = da.Estimate(mean=np.zeros((2, 1)))
    for call, message in [
        (lambda: rmse(bare, np.zeros((1, 2))), "truth has shape"),
        (lambda: spread(bare), "no variances"),
        (lambda: crps(np.zeros((2, 3)), np.zeros(2)), r"expected members \(T, N, n\)"),
        (lambda: rank_histogram(bare, np.zeros(2)), 'store="members"'),
        (lambda: rank_histogram(Weighted(mean=np.zeros((1, 1))), [1]), "unequal weights"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
