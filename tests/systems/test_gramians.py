import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy.integrate import quad_vec
from scipy.linalg import expm, solve_continuous_lyapunov

import dalib as da
from dalib.systems import ContinuousModel, controllability_gramian, observability_gramian
from tests.oracles import condition_jointly, model_of, random_problem, seeds

PARTS = [[-0.5, 2], [-0.1, -0.3]], [1, 2], [[2, 1], [1, 1]], 3, da.Gaussian([0, 0], 1)


@given(seeds)
def test_time_varying_gramians_match_brute_force(seed):
    parts, y = random_problem(seed, gaps=0)
    K, n = len(y), len(parts["x0"])
    spread = condition_jointly(parts | {"P0": np.zeros((n, n))}, y, 0)[1][-1, :, -1]
    assert_allclose(controllability_gramian(model_of(parts), K), spread, atol=1e-12 * spread.max())
    information = observability_gramian(model_of(parts), K) + np.linalg.inv(parts["P0"])
    carried = np.linalg.multi_dot([*parts["M"][::-1], np.eye(n)])
    last = condition_jointly(parts | {"Q": 0 * parts["Q"]}, y, K)[1][-1, :, -1]
    assert_allclose(carried @ np.linalg.solve(information, carried.T), last, atol=1e-8 * last.max())


def test_continuous_gramians_match_quadrature_and_scipy():
    model = ContinuousModel(*PARTS)
    F, H, Q, _ = model.matrices()
    for gramian, A, W in [
        (controllability_gramian, F, Q),
        (observability_gramian, F.T, H.T @ H / 3),
    ]:
        integral = quad_vec(lambda t, A=A, W=W: expm(A * t) @ W @ expm(A.T * t), 0, 2.5)[0]
        assert_allclose(gramian(model, 2.5), integral)
        assert_allclose(gramian(model, np.inf), solve_continuous_lyapunov(A, -W))


@pytest.mark.parametrize("gramian", [controllability_gramian, observability_gramian])
def test_an_infinite_horizon_is_the_limit_and_needs_decay(gramian):
    model = da.StateSpaceModel(*PARTS)
    assert_allclose(gramian(model, np.inf), gramian(model, 200))
    for bad, horizon, message in [
        (model.replace(dynamics=1), np.inf, "eigenvalues 1, 1; expected every mode to decay"),
        (model.replace(dynamics=1e9), 50, "beyond the range"),
        (model.replace(dynamics=np.ones((3, 2, 2))), 4, "only 3 steps"),
        (model, 2.5, "whole number"),
    ]:
        with pytest.raises(ValueError, match=message):
            gramian(bad, horizon)


def test_perfect_observations_are_refused():
    with pytest.raises(ValueError, match="R is singular"):
        observability_gramian(da.models.random_walk(R=0), 3)
