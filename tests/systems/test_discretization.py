import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy.linalg import solve_continuous_lyapunov
from scipy.signal import cont2discrete
from scipy.special import factorial

from dalib.systems import discretize, discretize_forcing
from tests.oracles import random_cov, seeds


def by_eigenvectors(F, Q, dt):
    """Both matrices from the modes of F, to 60 digits."""
    with mp.workdps(60):
        rates, V = mp.eig(mp.matrix(F.tolist()))
        W = V**-1 * mp.matrix(Q.tolist()) * (V**-1).T
        for i, j in np.ndindex(F.shape):
            W[i, j] *= mp.expm1((rates[i] + rates[j]) * dt) / (rates[i] + rates[j])
        M = V * mp.diag([mp.exp(rate * dt) for rate in rates]) * V**-1
        return [np.array(A.tolist(), dtype=complex).real for A in (M, V * W * V.T)]


@given(seeds)
def test_matches_high_precision_in_any_units(seed):
    rng = np.random.default_rng(seed)
    n, dt = rng.integers(2, 5), 10 ** rng.uniform(-3, 1.3)
    F, Q, a = rng.normal(size=(n, n)), random_cov(rng, n, 1), 10 ** rng.uniform(-12, 12, n)
    M, noise = discretize(a[:, None] * F / a, a[:, None] * Q * a, dt)
    found = M * a / a[:, None], noise / a / a[:, None]
    for got, want in zip(found, by_eigenvectors(F, Q, dt), strict=True):
        assert_allclose(got, want, rtol=0, atol=1e-12 * np.abs(want).max())


@pytest.mark.parametrize("dt", [1e-10, 1e-3, 1, 1e4, 1e5])
def test_every_entry_is_right_when_rates_span_twelve_decades(dt):
    F = np.array([[-1e9, 1e9, 0], [0, -1, 2], [0, 1e-4, -1e-3]])
    Q = np.diag([1.0, 0, 5])
    for got, want in zip(discretize(F, Q, dt), by_eigenvectors(F, Q, dt), strict=True):
        assert_allclose(got, want, rtol=1e-12, atol=1e-55)


def test_a_very_long_step_gives_the_climatology():
    F, Q = np.array([[0, 1], [-4, -0.1]]), np.diag([0, 1.0])
    M, noise = discretize(F, Q, 1e200)
    assert not M.any()
    assert_allclose(noise, solve_continuous_lyapunov(F, -Q), atol=1e-12)


@pytest.mark.parametrize("n", [2, 8])
@pytest.mark.parametrize("dt", [1e-8, 0.3, 1e8])
def test_integrated_white_noise(n, dt):
    order = np.arange(n)[::-1]
    power = order + order[:, None] + 1
    want = 3 * dt**power / power / np.outer(factorial(order), factorial(order))
    assert_allclose(discretize(np.eye(n, k=1), 3 * np.eye(n)[-1], dt)[1], want, rtol=1e-14)


def test_uneven_steps_give_stacks_and_a_scalar_f_fits_q():
    dt = np.array([2, 0, 0.5, 2])
    M, Q = discretize(-1, [2, 4], dt)
    assert_allclose(M, np.exp(-dt)[:, None, None] * np.eye(2))
    assert_allclose(Q, -np.expm1(-2 * dt)[:, None, None] * np.diag([1, 2]))


def test_forcing_matches_a_zero_order_hold():
    rng = np.random.default_rng(0)
    F, f, dt = rng.normal(size=(3, 3)), rng.normal(size=(2, 3)), [0.5, 2]
    holds = [cont2discrete((F, np.eye(3), np.eye(3), 0), h)[1] for h in dt]
    assert_allclose(discretize_forcing(F, f, dt), [holds[0] @ f[0], holds[1] @ f[1]])
    assert_allclose(discretize_forcing(F, f, 2), f @ holds[1].T)
    assert_allclose(discretize_forcing(-1e9, 3, 1e6), [3e-9])
    with pytest.raises(ValueError, match="forcing has shape"):
        discretize_forcing(F, f, [1, 2, 3])


@pytest.mark.parametrize(
    ("F", "Q", "dt", "message"),
    [
        ([[1, 2]], 1, 1, "F has shape"),
        (np.sin, 1, 1, "F is a function"),
        (np.eye(2), [1, 2, 3], 1, "Q has shape"),
        (np.eye(2), [[1, 2], [3]], 1, "Q must be a rectangular array"),
        (1, -1, 1, "negative variance"),
        (1, 1, -1, "dt holds -1"),
        (1, 1, [], "dt has shape"),
        (1, 1, 1e4, "beyond the range of floats"),
    ],
)
def test_errors_name_the_cause(F, Q, dt, message):
    with pytest.raises(ValueError, match=message):
        discretize(F, Q, dt)
