"""Random problems on which checks try a student's function."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dalib.core.inputs import Array, Matrix, Vector

FOUR_DIGITS = 6e-4  # the relative error that rounding to four significant digits can make


class LinearProblem(NamedTuple):
    """A prior (x, P), constant matrices, and observations ``y`` of shape (steps, p)."""

    x: Vector
    P: Matrix
    M: Matrix
    H: Matrix
    Q: Matrix
    R: Matrix
    y: Matrix


def random_covariance(rng: np.random.Generator, n: int) -> Matrix:
    """A full, well-conditioned covariance matrix."""
    A = rng.normal(size=(n, n + 3))
    return A @ A.T / n


def linear_problems(steps: int = 1) -> Iterator[tuple[str, LinearProblem]]:
    """Problems of several shapes, each with the words that name it in a hint.

    No matrix is symmetric or diagonal unless it must be, so a misplaced transpose shows.
    """
    rng = np.random.default_rng(0)
    for n, p in ((3, 2), (2, 4), (3, 3), (4, 1)):
        P, Q, R = (random_covariance(rng, size) for size in (n, n, p))
        M, H = rng.normal(size=(n, n)) / np.sqrt(n), rng.normal(size=(p, n))
        x, y = rng.normal(size=n), rng.normal(size=(steps, p))
        yield f"for n = {n}, p = {p},", LinearProblem(x, P, M, H, Q, R, y)


@dataclass(frozen=True)
class Bent:
    """The map z + sin(z) / 2 of z = A x: curved, but never flat, so iterations on it are tame."""

    A: Matrix

    def __call__(self, x: Array) -> Array:
        z = np.asarray(x) @ self.A.T
        return z + np.sin(z) / 2

    def jacobian(self, x: Vector) -> Matrix:
        """The derivatives at one state."""
        return (1 + np.cos(self.A @ x) / 2)[:, None] * self.A
