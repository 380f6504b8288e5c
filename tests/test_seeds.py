"""A seed that is used twice must not give the same noise twice."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import dalib as da
from tests.test_long_runs import FORMS, METHODS, MODEL, Y, run

WALK = da.StateSpaceModel(1, 1, Q=1, R=1, prior=da.Gaussian(0, 1))
RANDOM = {
    **{
        f.__name__: partial(f, members=2000)
        for f in (da.ensemble_kalman_filter, da.ensemble_smoother, da.etkf4d, da.var4d_ensemble)
    },
    "particle_filter": partial(da.particle_filter, particles=2000),
}
every_random_method = pytest.mark.parametrize("method", RANDOM.values(), ids=RANDOM)
SEEDS = {
    "one seed": lambda i: 1,
    "two in turn": lambda i: i % 2,
    "a new generator": lambda i: np.random.default_rng(1),
    "Mersenne": lambda i: np.random.Generator(np.random.MT19937(1)),
    "Philox": lambda i: np.random.Generator(np.random.Philox(1)),
    "a sequence": lambda i: np.random.SeedSequence(1),
}


@pytest.mark.parametrize("seed", SEEDS.values(), ids=SEEDS)
@every_random_method
def test_twenty_pieces_add_twenty_independent_steps(method, seed):
    belief = WALK.prior
    for i in range(20):
        belief = method(WALK.replace(prior=belief), [np.nan], rng=seed(i)).final
    assert belief.var[0] == pytest.approx(21, rel=4 * (2 / 2000) ** 0.5)


@every_random_method
def test_a_prior_sampled_with_the_seed_of_the_run(method):
    sampled = WALK.replace(prior=da.Ensemble(WALK.prior.sample(2000, rng=0)))
    assert_allclose(method(sampled, [np.nan], rng=0).var, method(WALK, [np.nan], rng=0).var)
    assert method(sampled, [np.nan], rng=0).var.item() == pytest.approx(2, rel=0.13)


def test_bare_members_that_came_from_the_seed():
    members = np.exp(np.random.default_rng(3).normal(size=(2000, 1)) / 10)
    for _ in range(6):
        walk = WALK.replace(prior=da.Ensemble(members))
        members = da.ensemble_kalman_filter(walk, [np.nan], rng=3).final.members
        members = da.ensemble.perturb(members, 1, rng=4)
    assert members.var() == pytest.approx(12, rel=0.13)
    prior = WALK.prior.sample(2000, rng=0)
    assert da.ensemble.stochastic_analysis(prior, 0, 1, 1, rng=0).var() == pytest.approx(0.5, 0.13)


def test_an_inversion_of_a_prior_from_the_same_seed():
    prior = da.Ensemble(WALK.prior.sample(2000, rng=0))
    fit = da.multiple_data_assimilation(prior, [0], 1, 1, updates=1, scheme="stochastic", rng=0)
    assert fit.var.item() == pytest.approx(0.5, rel=0.13)


def test_a_fresh_seed_draws_its_own_first_numbers():
    members = WALK.prior.sample(50, rng=0)
    final = da.ensemble_kalman_filter(
        WALK.replace(prior=da.Ensemble(members)), [np.nan], rng=1
    ).final
    assert_array_equal(final.members, members + np.random.default_rng(1).standard_normal((50, 1)))


@pytest.mark.parametrize("name", sorted(set(METHODS) - {"grid_filter"}))
@pytest.mark.filterwarnings("ignore:the weights collapsed")
@given(st.integers(1, 7), st.integers(0, 99))
def test_a_run_split_at_any_row_is_the_whole_run(name, row, seed):
    if name not in FORMS and METHODS[name].keywords.keys() & {"window", "shift"}:
        row = max(2, row - row % 2)  # between windows
    whole, first = (run(METHODS[name], MODEL, y, rng=seed) for y in (Y, Y[:row]))
    rest = run(METHODS[name], MODEL.replace(prior=first.final), Y[row:], rng=seed)
    assert_allclose(rest.mean, whole.mean[row:], rtol=1e-7, atol=1e-9)
