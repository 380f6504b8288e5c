"""Units that a system sets for itself, so that no decision depends on those it came in."""

import numpy as np
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from dalib.core.inputs import Array, Matrix, Vector


def loops(A: Matrix) -> list[Array]:
    """The groups of variables that all influence one another; A is block triangular in them."""
    count, labels = connected_components(A != 0, connection="strong")
    return [np.flatnonzero(labels == label) for label in range(count)]


def balanced(A: Matrix) -> tuple[Matrix, Vector]:
    """``(B, d)`` with ``B = D⁻¹ A D``, whose rows and columns are of like size."""
    B, _, _, d, _ = lapack.dgebal(A, scale=1, permute=0)
    return B, d


def solve_balanced(A: Matrix, B: Matrix) -> Matrix:
    """Solve ``A X = B`` for a map A of the state to itself, with pivots that ignore its units."""
    A, d = balanced(A)
    return d[:, None] * np.linalg.solve(A, B / d[:, None])


def eigenvalues(A: Matrix) -> Array:
    """The eigenvalues, found loop by loop so that one-way couplings cannot disturb them."""
    return np.concatenate([np.linalg.eigvals(A[np.ix_(group, group)]) for group in loops(A)])


def size(A: Matrix) -> float:
    """The spectral radius of |A|: the least norm that a change of units can approach."""
    return float(np.abs(eigenvalues(np.abs(A))).max())


def influence(A: Matrix, C: Matrix) -> Vector:
    """How strongly each variable acts on the outputs C x, summed over all paths through A.

    It is 0 where there is no path. A variable multiplied by its influence is the same number in
    whatever units it and the outputs were given, up to a factor that cancels from A and C.
    Only positive numbers are added, so tiny and huge entries are equally accurate.
    """
    n = len(A)
    links = np.abs(A - np.diag(A.diagonal()))
    strength = np.full((n, n), size(A) or 1.0)
    for group in loops(A):
        if len(group) > 1:  # just above the gain of the loop, so that the sum converges
            block = np.ix_(group, group)
            strength[block] = (1 + len(group) ** -2.0) * size(links[block])
    links, paths = links / strength, np.abs(C[C.any(axis=1)])
    if not len(paths):
        return np.zeros(n)
    for _ in range((4 * n * n).bit_length()):
        paths, links = paths + paths @ links, links @ links
    # The outputs have units too: fit log paths[i, j] by a term for i plus a term for j.
    linked = paths > 0
    logs = np.log(np.where(linked, paths, 1.0))
    share = linked / np.maximum(linked.sum(axis=0), 1)
    laplacian = np.diag(linked.sum(axis=1)) - share @ linked.T
    rows = np.linalg.lstsq(laplacian, logs.sum(axis=1) - share @ logs.sum(axis=0), rcond=1e-10)[0]
    paths = paths * np.exp(-rows)[:, None]
    for _ in range(20):  # the fit gives tiny entries too much say, which this takes back
        total = paths.sum(axis=0)
        paths = paths / (paths / np.where(total > 0, total, 1.0)).sum(axis=1, keepdims=True)
    return paths.sum(axis=0)


def unit_rows(C: Matrix) -> Matrix:
    """C with each row divided by its largest entry; rows of zeros stay."""
    largest = np.abs(C).max(axis=1, keepdims=True, initial=0.0)
    return C / np.where(largest > 0, largest, 1.0)
