"""The tests of derivatives must pass right ones and catch wrong ones, in any units."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator

import dalib as da
from dalib.models import runge_kutta
from dalib.variational.adjoint.verification import dot_product_test, gradient_test, taylor_test

roll = np.roll
X = np.random.default_rng(0).normal(2, 3, 12)


def f(x):
    return (roll(x, -1) - roll(x, 2)) * roll(x, 1) - x + 8


def tangent(x, d):
    return (roll(d, -1) - roll(d, 2)) * roll(x, 1) + (roll(x, -1) - roll(x, 2)) * roll(d, 1) - d


def adjoint(x, v):
    a, b = roll(x, 1) * v, (roll(x, -1) - roll(x, 2)) * v
    return roll(a, 1) - roll(a, -2) + roll(b, -1) - v


def no_wrap(x, v):
    return adjoint(x, v) - np.eye(1, len(x))[0] * x[-2] * v[-1]


STEP = runge_kutta(da.Operator(f, tangent=tangent, adjoint=adjoint), 0.01)
WRONG = {
    "not transposed": (f, tangent, tangent),
    "a term lost": (f, tangent, lambda x, v: adjoint(x, v) + v),
    "one boundary term lost": (f, tangent, no_wrap),
    "off by a millionth": (f, tangent, lambda x, v: adjoint(x, v) * (1 + 3e-6)),
    "at the state after the step": (STEP, STEP.tangent, lambda x, v: STEP.adjoint(STEP(x), v)),
    "Euler's adjoint": (STEP, STEP.tangent, lambda x, v: v + 0.01 * adjoint(x, v)),
    "all zero": (f, tangent, lambda x, v: 0 * v),
}


def in_units(parts, a, b):
    """The operator for inputs multiplied by a and outputs by b."""
    g, forward, backward = parts
    return da.Operator(
        lambda x: b * g(x / a),
        tangent=lambda x, d: b * forward(x / a, d / a),
        adjoint=lambda x, v: backward(x / a, b * v) / a,
    )


@settings(max_examples=6, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10**6))
@pytest.mark.parametrize("name", WRONG)
def test_wrong_adjoints_fail_by_the_same_amount_in_any_units(name, seed):
    a, b = 10.0 ** np.random.default_rng(seed).uniform(-30, 30, (2, 12))
    plain = dot_product_test(in_units(WRONG[name], 1, 1), X, rng=seed)
    scaled = dot_product_test(in_units(WRONG[name], a, b), a * X, rng=seed)
    assert not plain and not scaled and "FAILED" in str(scaled)
    assert scaled.error == pytest.approx(plain.error, rel=1e-6)
    assert "the adjoint is wrong" in str(taylor_test(in_units(WRONG[name], a, b), a * X, rng=seed))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10**6))
def test_right_derivatives_pass_in_any_units(seed):
    rng = np.random.default_rng(seed)
    (a, b), x = 10.0 ** rng.uniform(-30, 30, (2, 12)), rng.normal(2, 3, 12)
    right = in_units((f, tangent, adjoint), a, b)
    assert dot_product_test(right, a * x, rng=seed).error < 1e-14
    assert taylor_test(right, a * x, rng=seed)


def test_one_wrong_entry_among_thousands_is_found():
    x = np.random.default_rng(1).normal(2, 3, 4000)
    for test in (dot_product_test, taylor_test):
        assert test(da.Operator(f, tangent=tangent, adjoint=adjoint), x)
        assert not test(da.Operator(f, tangent=tangent, adjoint=no_wrap), x)


def test_a_shared_mistake_passes_the_dot_product_test_alone():
    shared = da.Operator(
        f, tangent=lambda x, d: tangent(x, d) + d, adjoint=lambda x, v: adjoint(x, v) + v
    )
    assert dot_product_test(shared, X)
    assert "the tangent and adjoint are wrong" in str(taylor_test(shared, X))


@pytest.mark.parametrize("wrap", [lambda g: g, lambda g: runge_kutta(g, 0.05)])
def test_an_adjoint_given_alone_cannot_vouch_for_itself(wrap):
    assert dot_product_test(wrap(da.Operator(f, adjoint=adjoint)), X)
    result = dot_product_test(wrap(da.Operator(f, adjoint=no_wrap)), X)
    assert not result and "Taylor test ran instead" in str(result)


def test_a_wrong_jacobian_beside_a_right_tangent_and_adjoint():
    three = da.Operator(f, tangent=tangent, adjoint=adjoint, jacobian=lambda x: np.eye(12))
    assert "the Jacobian is wrong" in str(taylor_test(three, X))


def test_a_linear_operator_with_a_wrong_transpose():
    A = LinearOperator((12, 12), matvec=lambda x: roll(x, 1), rmatvec=lambda x: roll(x, 1))
    assert not dot_product_test(A, X)


def test_remainders_fall_at_second_order_or_at_first():
    right = gradient_test(lambda x: np.exp(x).sum(), np.exp, [1, 2])
    wrong = gradient_test(lambda x: np.exp(x).sum(), lambda x: 1.5 * np.exp(x), [1, 2])
    assert np.diff(np.log10(right.remainders))[2:5] == pytest.approx(-2, abs=0.01)
    assert np.diff(np.log10(wrong.remainders))[2:5] == pytest.approx(-1, abs=0.01)
    assert np.diff(np.log10(right.step_lengths)) == pytest.approx(-1)
    assert right and not wrong


@pytest.mark.parametrize(
    ("function", "gradient", "x"),
    [
        (lambda x: 3 * x.sum(), lambda x: 3 + 0 * x, [1, 2]),
        (lambda x: 7.0, lambda x: 0 * x, [1, 2]),
        (lambda x: 1e8 + x @ x, lambda x: 2 * x, [1, 2]),
        (lambda x: 5 + (x - 1) @ (x - 1), lambda x: 2 * (x - 1), [1, 1]),
        (lambda x: np.sin(x).sum(), np.cos, [0, 0]),
        (lambda x: math.log(x[0] - 1), lambda x: 1 / (x - 1), [1.001]),
    ],
    ids=["linear", "constant", "offset", "at the minimum", "at zero", "near a domain's edge"],
)
def test_awkward_functions(function, gradient, x):
    assert gradient_test(function, gradient, x)
    assert "FAILED" in str(gradient_test(function, lambda x: 1.01 * gradient(x) + 0.01, x))


def test_an_angle_on_its_cut_and_a_row_of_a_stack():
    assert taylor_test(da.models.range_and_bearing().observation, [-5, 0, 1, 1])
    timed = da.Operator(lambda x, k: k * x, jacobian=lambda x, k: 2.0, timed=True)
    assert taylor_test(timed, [1], k=2) and not taylor_test(timed, [1], k=3)


def test_noise_is_inconclusive_and_no_pass():
    rng = np.random.default_rng(0)
    result = gradient_test(lambda x: x @ x + rng.normal(), lambda x: 2 * x, [1, 2])
    assert not result and "inconclusive" in str(result)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: taylor_test(f, [1, np.nan]), "x holds nan"),
        (lambda: taylor_test(f, X, scale=0), "scale holds 0"),
        (lambda: taylor_test(f, X, scale=[1, 2]), "scale has shape"),
        (lambda: taylor_test(np.ones((2, 1, 1)), [1], k=2), "only 2 steps"),
        (lambda: taylor_test(da.Operator(f, tangent=lambda x, d: d[1:]), X), "tangent returned 11"),
        (lambda: taylor_test(da.Operator(f, tangent=lambda x, d: d * np.nan), X), "NaN"),
        (lambda: gradient_test(f, f, X), r"function\(x\) has shape"),
        (lambda: gradient_test(np.sum, np.sum, X), r"gradient\(x\) has shape"),
        (lambda: gradient_test(np.sum, X, X), "gradient is a ndarray"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
