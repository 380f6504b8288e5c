"""Noise that a function takes as an argument."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dalib as da

G = np.array([[0.5], [1.0]])


def pushed(x, w):
    return 0.9 * x + w @ G.T


def pushed_model(**options):
    dynamics = da.Operator(pushed, noise=1, **options)
    return da.StateSpaceModel(dynamics, [1, 0], Q=4, R=1, prior=da.Gaussian([1, 2], 1))


@pytest.mark.parametrize("vectorized", [False, True])
def test_each_state_of_a_batch_gets_its_own_noise(vectorized):
    model = pushed_model(vectorized=vectorized).replace(forcing=[10, 20])
    moved = model.advance(np.ones((4000, 2)), rng=0)
    assert_allclose(moved.mean(axis=0), [10.9, 20.9], atol=4 * 2 / 4000**0.5)
    assert_allclose(np.cov(moved.T), 4 * G @ G.T, rtol=4 * (2 / 4000) ** 0.5)
    assert_allclose(model.advance([1, 1]), [10.9, 20.9])


def test_noise_passed_in_and_added_is_simulated_like_additive_noise():
    plain = da.StateSpaceModel(0.9, 2.0, [1, 2], [[2, 1], [1, 2]], da.Gaussian([0, 0], 1))
    inside = plain.replace(
        dynamics=da.Operator(lambda x, w: 0.9 * x + w, noise=2),
        observation=da.Operator(lambda x, v, k: 2 * x + v, noise=2, timed=True),
    )
    assert_allclose(da.simulate(inside, 5, rng=1), da.simulate(plain, 5, rng=1))


def test_one_noise_variable_can_reach_several_observations():
    gain_error = da.Operator(lambda x, v: x * np.exp(v), noise=1)
    truth, y = da.simulate(pushed_model().replace(observation=gain_error, R=0.25), 800, rng=0)
    v = np.log(y / truth)
    assert_allclose(v[:, 0], v[:, 1], atol=1e-12)
    assert v.std() == pytest.approx(0.5, rel=0.1)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_the_noise_jacobian_by_differences_in_any_unit(unit):
    f = da.Operator(lambda x, w, k: k * x * np.exp(w[0] / unit) + w[1], noise=2, timed=True)
    L = f.noise_jacobian([2, 3], 5, scale=[unit, 1])
    assert_allclose(L, [[10 / unit, 1], [15 / unit, 1]], rtol=1e-8)
    assert_allclose(f.jacobian([2, 3], 5), 5 * np.eye(2), atol=1e-8)


def test_the_noise_jacobian_given_additive_and_across_the_cut():
    assert_allclose(
        pushed_model(noise_jacobian=lambda x: 7 * G).dynamics.noise_jacobian([0, 0]), 7 * G
    )
    assert_allclose(pushed_model().observation.noise_jacobian([0, 0]), [[1]])
    bearing = da.Operator(lambda x, v: np.arctan2(x[1] + v[0], x[0]), noise=1, angles=[0])
    assert_allclose(bearing.noise_jacobian([-2, 0]), [[-0.5]], rtol=1e-8)


def test_it_pickles():
    assert_allclose(pickle.loads(pickle.dumps(pushed_model())).advance([0, 0], 0, [2]), [1, 2])


def observed_with_noise():
    return pushed_model().replace(observation=da.Operator(lambda x, v: x[0] * v, noise=1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: da.Operator(np.eye(2), noise=1), "linear map"),
        (lambda: da.Operator(pushed, noise=0), "noise is 0"),
        (lambda: da.Operator(pushed, noise=True), "noise is True"),
        (lambda: da.Operator(np.sin, noise_jacobian=np.cos), "noise_jacobian needs noise"),
        (lambda: pushed_model().replace(Q=np.eye(2)), r"Q has shape \(2, 2\).*\(1, 1\)"),
        (lambda: pushed_model().advance([0, 0], 0, [1], rng=0), "noise and rng are both given"),
        (lambda: pushed_model().advance([0, 0], 0, [1, 1]), r"w has shape \(2,\)"),
        (
            lambda: pushed_model(noise_jacobian=lambda x: G.T).dynamics.noise_jacobian([0, 0]),
            r"noise of dynamics has shape \(1, 2\), not \(2, 1\)",
        ),
        (lambda: da.models.runge_kutta(pushed_model().dynamics, 0.1), "tendency takes noise"),
        (lambda: da.nudging(observed_with_noise(), [1], 0.5), "observation has non-additive"),
        (
            lambda: da.grid_filter(pushed_model(), [1], [np.arange(5)] * 2),
            "dynamics has non-additive noise",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
