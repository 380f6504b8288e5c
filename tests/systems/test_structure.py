import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from scipy.linalg import block_diag

import dalib as da
from dalib.systems import ContinuousModel, controllability, observability
from tests.oracles import random_cov, seeds


def model(M, H, Q=1, kind=da.StateSpaceModel):
    return kind(M, H, Q, 1, da.Gaussian(np.zeros(len(M)), 1))


def rescaled(M, H, rng):
    a, b = 10 ** rng.uniform(-12, 12, len(M)), 10 ** rng.uniform(-12, 12, len(H))
    return a[:, None] * M / a, b[:, None] * H / a, a


def rotation(angle):
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


@given(seeds)
def test_rank_equals_that_of_exact_arithmetic_in_any_units(seed):
    rng = np.random.default_rng(seed)
    for _ in range(5):
        n, p = rng.integers(1, 7), rng.integers(1, 4)
        M, H = (rng.integers(-2, 3, (m, n)) * (rng.random((m, n)) < 0.5) for m in (n, p))
        stack = np.vstack([H @ np.linalg.matrix_power(M, k) for k in range(n)])
        rank = sp.Matrix(stack).rank()
        Mu, Hu, a = rescaled(M, H, rng)
        found = observability(model(Mu, Hu))
        assert (found.rank, found.observable) == (rank, rank == n)
        assert found.detectable == observability(model(M, H)).detectable
        directions = found.hidden_directions / a
        assert directions.shape == (n - rank, n)
        for direction in directions:
            assert np.abs(stack @ direction).max() <= 1e-9 * np.abs(direction).max() * 3.0**n
        dual = controllability(model(Mu.T, np.ones(n), Q=H.T @ H / a / a[:, None]))
        assert (dual.rank, dual.stabilizable) == (rank, found.detectable)


@pytest.mark.parametrize("n", [2, 6, 40])
@pytest.mark.parametrize(
    ("hidden", "detectable"),
    [
        ([[0.999]], True),
        ([[1.0]], False),
        ([[-3.0]], False),
        (rotation(0.3), False),
        (0.99 * rotation(0.3), True),
        (np.eye(3) + np.eye(3, k=1), False),
        (0.99 * np.eye(3) + np.eye(3, k=1), True),
    ],
)
def test_a_planted_mode_is_found_in_a_rotated_basis(n, hidden, detectable):
    rng, m = np.random.default_rng(n), len(hidden)
    M = block_diag(0.7 * rng.normal(size=(n, n)) / np.sqrt(n), hidden)
    M[n:, :n] = rng.normal(size=(m, n))
    H, T = np.c_[rng.normal(size=(1, n)), np.zeros((1, m))], rng.normal(size=(n + m, n + m))
    T = np.linalg.qr(T)[0]
    found = observability(model(*rescaled(T @ M @ T.T, H @ T.T, rng)[:2]))
    assert (found.rank, found.detectable) == (n, detectable)
    np.testing.assert_allclose(np.poly(found.hidden_modes), np.poly(hidden), atol=1e-9)


@pytest.mark.parametrize("n", [5, 61])
def test_a_rod_is_observable_from_its_end_but_not_from_its_middle(n):
    F = np.eye(n, k=1) + np.eye(n, k=-1)
    F -= np.diag(F.sum(axis=1))
    for A, kind in [(F, ContinuousModel), (np.eye(n) + 0.01 * F, da.StateSpaceModel)]:
        assert observability(model(A, np.eye(n)[0], kind=kind)).observable
        middle = observability(model(A, np.eye(n)[n // 2], kind=kind))
        assert (middle.rank, middle.detectable) == (n // 2 + 1, True)


@pytest.mark.parametrize("dt", [1e-12, 1e-3, 1e9])
def test_a_chain_of_integrators_is_observable_and_controllable_for_any_step(dt):
    M, Q = da.systems.discretize(np.eye(6, k=1), np.eye(6)[-1], dt)
    assert observability(model(M, np.eye(6)[0])).observable
    assert observability(model(M, np.eye(6)[2])).rank == 4
    assert controllability(model(M, np.eye(6)[0], Q)).controllable


def test_an_oscillator_sampled_every_half_period_hides_its_velocity():
    assert observability(model(rotation(np.pi - 1e-6), [1, 0])).observable
    for M in (rotation(np.pi), da.systems.discretize([[0, 1], [-9, 0]], 0, np.pi)[0]):
        found = observability(model(M, [1, 0]))
        assert (found.rank, found.detectable) == (1, False)


def test_stability_is_judged_by_the_kind_of_model():
    for rate, discrete, continuous in [(-2, False, True), (0.5, True, False), (0, True, False)]:
        A = np.diag([0.3, rate])
        assert observability(model(A, [1, 0])).detectable == discrete
        assert observability(model(A, [1, 0], kind=ContinuousModel)).detectable == continuous


def test_noise_that_conserves_a_total_is_not_stabilizable():
    M = np.array([[0.8, 0.1, 0.3], [0.1, 0.6, 0.3], [0.1, 0.3, 0.4]])
    centre = np.eye(3) - 1 / 3
    found = controllability(model(M, 1, centre @ random_cov(np.random.default_rng(0), 3) @ centre))
    assert (found.rank, found.controllable, found.stabilizable) == (2, False, False)
    np.testing.assert_allclose(found.noiseless_combinations, [[1, 1, 1]])
    np.testing.assert_allclose(found.noiseless_modes, [1])


def test_only_the_matrices_that_are_used_must_be_constant():
    walk = da.models.random_walk(Q=np.ones((3, 1, 1)))
    assert observability(walk).observable
    with pytest.raises(ValueError, match="Q is given per step"):
        controllability(walk)
    with pytest.raises(ValueError, match="dynamics is a function"):
        observability(walk.replace(dynamics=np.sin))
    with pytest.raises(ValueError, match="model is a ndarray"):
        observability(np.eye(2))
