"""The Joseph recursion for covariances alone, with as few calls as NumPy allows.

Every array is (runs, rows, ...), with length 1 where all are alike.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from dalib.core.inputs import Array
from dalib.core.matrix_algebra import EPS, correlations

LANE = 256  # rows
_RESTART = 32  # rows between two looks at whether the lanes have forgotten their starts
_TINY, _MANY = 10, 12  # the most n + p, and the fewest runs, for which BLAS is better avoided


class Steps(NamedTuple):
    """The matrices of each row, and the transposed gains if they are not to be optimal."""

    M: Array
    Q: Array
    H: Array
    R: Array
    Kt: Array | None


def joseph_recursion(P: Array, steps: Steps, runs: int, count: int) -> tuple[Array, Array, Array]:
    """Forecast covariances, transposed gains and analysis covariances, from ``P`` (runs, n, n)."""
    p, n = steps.H.shape[-2:]
    # BLAS is called once for each matrix. For many tiny ones it is quicker to lay the runs side
    # by side in memory, and to take one entry of them all at a time.
    tiny = runs >= _MANY and n + p <= _TINY

    def empty(*shape: int) -> Array:
        if tiny:
            return np.moveaxis(np.empty((count, *shape, runs)), -1, 0)
        return np.empty((count, runs, *shape)).swapaxes(0, 1)

    def by_row(stack: Array) -> Array:
        if tiny:
            stack = np.moveaxis(np.ascontiguousarray(np.moveaxis(stack, 0, -1)), -1, 0)
        if stack.shape[1] < count:
            stack = np.broadcast_to(stack, (len(stack), count, *stack.shape[2:]))
        return stack[0] if len(stack) == 1 else stack.swapaxes(0, 1)

    results = empty(n, n), empty(p, n), empty(n, n)
    if not (optimal := steps.Kt is None):
        results[1][:] = steps.Kt
    dot: Callable[..., Array]
    dot, solve = (_dot_entries, _solve_entries) if tiny else (np.matmul, _solve_each)
    if runs == 1:
        P, dot, solve = P.reshape(n, n), np.ndarray.dot, _solve_one
    elif tiny:
        P = np.asfortranarray(np.broadcast_to(P, (runs, n, n)))
    I, add = np.eye(n), np.add
    for M, Q, H, R, Pf, Kt, Pa in zip(*map(by_row, (*steps[:4], *results)), strict=True):
        add(dot(dot(M, P), M.mT), Q, Pf)
        if optimal:
            HP = dot(H, Pf)
            Kt[...] = solve(dot(HP, H.mT) + R, HP)
        K = Kt.mT
        A = I - dot(K, H)
        P = add(dot(dot(A, Pf), A.mT), dot(dot(K, R), Kt), Pa)
    return results


def in_lanes(P: Array, steps: Steps, runs: int, count: int) -> tuple[Array, ...] | None:
    """The same, with the rows cut into lanes that run side by side; ``None`` if that fails.

    Most filters soon forget the covariance that they started from. So every lane first starts from
    ``P``, which is right only for the first. Each then starts again from the end of the one before,
    until it is within round-off of its first attempt. If all get there, their ends were right.
    """
    lanes, n = count // LANE, P.shape[-1]

    def cut(stack: Array) -> Array:
        if stack.shape[:2] == (1, 1):
            return stack
        whole = np.broadcast_to(stack, (runs, count, *stack.shape[2:]))
        return whole.reshape(runs * lanes, LANE, *stack.shape[2:])

    def attempt(starts: Array, begin: int, end: int) -> tuple[Array, ...]:
        part = [A if A is None or A.shape[1] == 1 else A[:, begin:end] for A in side_by_side]
        return joseph_recursion(starts, Steps(*part), runs * lanes, end - begin)

    side_by_side: list[Any] = [None if stack is None else cut(stack) for stack in steps]
    first = np.broadcast_to(P, (runs, n, n))
    try:
        results = attempt(np.repeat(first, lanes, axis=0), 0, LANE)
        starts = np.roll(results[2][:, -1], 1, axis=0)
        starts[::lanes] = first
        for k in range(0, LANE, _RESTART):
            again = attempt(starts, k, k + _RESTART)
            starts = again[2][:, -1]
            forgotten = within_round_off(results[2][:, k + _RESTART - 1], starts, _RESTART)
            for result, rows in zip(results, again, strict=True):
                result[:, k : k + _RESTART] = rows
            if forgotten:
                return tuple(A.reshape(runs, count, *A.shape[2:]) for A in results)
    except np.linalg.LinAlgError:  # perhaps only because of a wrong start
        pass
    return None


def within_round_off(C: Array, P: Array, steps: int) -> bool:
    """Whether covariances differ from ``P`` by no more than round-off does in so many steps."""
    std = np.sqrt(np.abs(np.diagonal(P, axis1=-2, axis2=-1)))
    return bool((np.abs(C - P) <= 2 * EPS * steps * std[..., None] * std[..., None, :]).all())


# In all three solvers, a failure shows when S is factored for the likelihood.
def _solve_one(S: Array, B: Array) -> Array:
    return dposv(S, B)[1]


def _solve_each(S: Array, B: Array) -> Array:
    corr, std = correlations(S)
    return np.linalg.solve(corr, B / std[..., None]) / std[..., None]


def _solve_entries(S: Array, B: Array) -> Array:
    """Gaussian elimination, which needs no pivoting for a covariance. It overwrites both."""
    p = S.shape[-1]
    for j in range(p - 1):
        share = S[:, j + 1 :, j, None] / S[:, j, j, None, None]
        S[:, j + 1 :] -= share * S[:, None, j]
        B[:, j + 1 :] -= share * B[:, None, j]
    for j in reversed(range(p)):
        B[:, j] /= S[:, j, j, None]
        if j:
            B[:, :j] -= S[:, :j, j, None] * B[:, None, j]
    return B


def _dot_entries(A: Array, B: Array) -> Array:
    return np.einsum("...ij,...jk->...ik", A, B, order="F")
