"""An angle is scored alike on either side of ±π."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy.stats import chisquare, norm

import dalib as da
from dalib import diagnostics
from dalib.diagnostics import crps, rank_histogram, rmse, spread
from dalib.particle.result import ParticleEstimate
from tests.oracles import seeds


def wrapped(a):
    return np.angle(np.exp(1j * a))


def turned(states):
    """The first variable moved from near 0 to near ±π."""
    return np.stack([wrapped(states[..., 0] + np.pi), states[..., 1]], axis=-1)


def declared(estimate):
    return replace(estimate, angles=[0])


def particles(**arrays):
    return ParticleEstimate(**arrays, effective_sample_size=None, resampled=None, angles=[0])


@given(seeds)
def test_a_half_turn_changes_no_score(seed):
    draws = np.random.default_rng(seed).uniform(-0.5, 0.5, (6, 8, 2)) * [1, 50]
    E, truth = draws[:, 1:], draws[:, 0]
    mean, var = E.mean(axis=1), E.var(axis=1, ddof=1)
    plain, moved = da.Estimate(mean=mean, var=var), da.Estimate(mean=turned(mean), var=var)
    for score in (rmse, crps, lambda *both: diagnostics.nees(*both).values):
        assert_allclose(score(declared(moved), turned(truth)), score(plain, truth))
    cloud = particles(mean=turned(mean), members=turned(E))
    for score in (crps, rank_histogram):
        assert_allclose(score(cloud, turned(truth)), score(E, truth))
        assert_allclose(score(turned(E), turned(truth), angles=[0]), score(E, truth))
    assert_allclose(spread(turned(E), angles=[0]), spread(E))


@given(seeds)
def test_crps_of_members_all_round_the_circle_is_the_double_sum(seed):
    rng = np.random.default_rng(seed)
    E, truth, w = rng.uniform(-9, 9, (1, 7, 1)), rng.uniform(-9, 9), rng.dirichlet(np.ones(7))
    cloud = particles(mean=E[:, 0], members=E, weights=w[None])
    x = E.ravel()
    expected = w @ abs(wrapped(x - truth)) - w @ abs(wrapped(x[:, None] - x)) @ w / 2
    assert_allclose(crps(cloud, [truth]), expected)


@pytest.mark.parametrize("std", [0, 0.1, 1, 3, 100])
@pytest.mark.parametrize("error", [0.3, 3.1])
def test_crps_of_a_wrapped_gaussian_is_the_integral(std, error):
    z = np.linspace(-9, 9, 200_001)
    w = norm.pdf(z) / norm.pdf(z).sum()
    expected = w @ abs(wrapped(error + std * z)) - w @ abs(wrapped(2**0.5 * std * z)) / 2
    belief = declared(da.Estimate(mean=[[error]], var=[[std**2]]))
    assert_allclose(crps(belief, [0]), expected, atol=1e-5)


def test_ranks_are_level_for_a_wide_ensemble_and_extreme_for_a_wrong_one():
    draws = wrapped(np.random.default_rng(0).normal(np.pi, 1.5, (6000, 5, 1)))
    assert chisquare(rank_histogram(draws[:, 1:], draws[:, 0], angles=[0])).pvalue > 0.001
    assert rank_histogram([[[-0.1], [0], [0.1]]], [3.1], angles=[0]).tolist() == [0, 0, 0, 1]


def test_desroziers_takes_an_increment_the_short_way():
    run = da.Estimate(mean=[[0.1 - np.pi]], forecast_mean=[[np.pi - 0.1]], innovation=[[0.5]])
    found = diagnostics.desroziers(da.models.random_walk(), declared(run))
    assert found.forecast_cov.item() == pytest.approx(0.2 * 0.5)


@pytest.mark.parametrize("angles", [0, [2], [-1], [0.5], "0"])
def test_bad_angles(angles):
    with pytest.raises(ValueError, match="angles"):
        rmse(np.zeros((3, 2)), np.zeros((3, 2)), angles=angles)
