"""What the checks share: seeing a forbidden shortcut, and taking a right answer in any form."""

import sys

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy import linalg, sparse
from scipy.sparse.linalg import aslinearoperator

import dalib as da
from dalib.course import CheckFailed
from dalib.course.compare import call, expect_close, expect_formula
from dalib.course.shortcuts import Counted, operations, peak_memory, without

A = np.array([[2.0, 1.0], [0.0, 3.0]])


def through_a_helper(x, innocent=da.Gaussian):
    try:
        return (lambda: innocent(x, 1.0).mean)()
    except Exception:
        return x


def test_dalib_is_seen_under_another_name_and_behind_a_handler():
    with pytest.raises(CheckFailed, match=r"uses `Gaussian.*from dalib.*rules out"):
        call(without(through_a_helper), np.ones(2))
    assert sys.getprofile() is None


def test_dalib_is_seen_when_it_is_the_answer_itself():
    with pytest.raises(CheckFailed, match="rules out"):
        call(without(da.models.lorenz63), 0.01)


def test_what_the_check_hands_over_may_use_dalib_and_is_counted():
    step = Counted(through_a_helper)
    assert call(without(lambda f, x: f(f(x))), step, np.ones(2)).tolist() == [1, 1]
    assert step.calls == 2


def test_one_function_can_be_ruled_out():
    assert call(without(lambda A: linalg.inv(A), linalg.expm), A)[0, 0] == 0.5
    with pytest.raises(CheckFailed, match=r"`expm` from scipy.*Sum the series"):
        call(without(lambda A: linalg.expm(A), linalg.expm, hint="Sum the series."), A)


@pytest.mark.parametrize(
    ("function", "power"),
    [
        (lambda P: P - np.outer(P[0], P[1]), 2),
        (lambda P: P[:, :1] @ (P[:1] @ P), 2),
        (lambda P: np.einsum("i,j->ij", P[0], P[1]) + np.array(P, dtype=float), 2),
        (lambda P: np.linalg.multi_dot([P, P[:, :1], P[:1]]), 2),
        (lambda P: np.eye(len(P)) @ np.asarray(P, dtype=float), 3),
        (lambda P: P.dot(P), 3),
        (lambda P: np.einsum("ij,jk->ik", P, P), 3),
        (lambda P: np.linalg.multi_dot([P, P, P]), 3),
        (lambda P: np.linalg.inv(P.copy()), 3),
    ],
)
def test_the_count_of_operations_grows_at_the_right_rate(function, power):
    small, large = (operations(function, np.eye(n) + 1) for n in (50, 100))
    assert np.log2(large / small) == pytest.approx(power, abs=0.1)


def test_peak_memory_sees_a_temporary_array():
    total, peak = peak_memory(lambda x: np.outer(x, x).sum(), np.ones(500))
    assert total == 500**2
    assert 8 * 500**2 <= peak < 9 * 500**2


@pytest.mark.parametrize(
    "form",
    [sparse.csr_array, sparse.coo_matrix, aslinearoperator, pd.DataFrame, sp.Matrix, np.complex128],
)
def test_numbers_pass_in_any_container_and_only_if_right(form):
    expect_close(form(A), A, "your matrix")
    with pytest.raises(CheckFailed, match="not right"):
        expect_close(form(A.T), A, "your matrix")


@pytest.mark.parametrize("answer", [A + 1e-3j, [["2", "1"], ["0", "3"]], {"A": A}])
def test_other_things_are_not_numbers(answer):
    with pytest.raises(CheckFailed, match="must be real numbers"):
        expect_close(answer, A, "your matrix")


@pytest.mark.parametrize("pack", [tuple, list, np.array, iter])
def test_several_values_may_be_returned_in_any_sequence(pack):
    assert list(call(lambda x: pack([x, 2 * x]), 1.0, returns=2)) == [1, 2]


def test_a_function_without_a_name_is_not_called_lambda():
    with pytest.raises(CheckFailed, match=r"^your function raised ZeroDivisionError"):
        call(lambda: 1 / 0)


def test_too_few_digits_are_named_as_such():
    with pytest.raises(CheckFailed, match="more digits"):
        expect_close(0.27, 0.26705, "your gain", rtol=1e-3, hint="Use S.")
    with pytest.raises(CheckFailed, match="more digits"):
        expect_close([0.27, 12.3], [0.26705, 12.345], "your list", rtol=1e-4)
    with pytest.raises(CheckFailed, match="Use S"):
        expect_close(0.28, 0.26705, "your gain", rtol=1e-3, hint="Use S.")


@pytest.mark.parametrize("form", [list, tuple, np.array, lambda row: sp.Matrix([row])])
def test_a_vector_of_formulas_passes_as_a_row_or_a_column(form):
    a, b = sp.symbols("a b")
    expect_formula(form([a, a * b]), sp.Matrix([a, a * b]), "your gain")
    with pytest.raises(CheckFailed, match="not equivalent"):
        expect_formula(form([a * b, a]), sp.Matrix([a, a * b]), "your gain")
