"""Split a state into the part that some outputs reveal and the modes that stay hidden."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import svdvals

from dalib.core.inputs import Array, Matrix, Vector
from dalib.systems.units import balanced, influence, loops, unit_rows

# Both are relative to the size of the dynamics, in the units that `influence` sets.
NO_COUPLING = 1e-11
NO_GROWTH = 1e-12


class Modes(NamedTuple):
    """Eigenvalues, and for each its fate: -1 if it decays, 1 if it grows, 0 if it is marginal."""

    values: Array
    fates: Array

    def lasting(self) -> str:
        """Those that do not decay, in words for a message."""
        values = self.values[self.fates >= 0]
        shown = [f"{v.real if abs(v.imag) <= 1e-6 * abs(v) else v:.6g}" for v in values[:6]]
        return (
            f"eigenvalue{'s' * (len(values) > 1)} " + ", ".join(shown) + ", …" * (len(values) > 6)
        )


class Split(NamedTuple):
    """Orthonormal columns ``seen`` and ``hidden`` for the state ``weights * x``."""

    weights: Vector
    seen: Matrix
    hidden: Matrix
    modes: Modes


def modes_of(A: Matrix, continuous: bool) -> Modes:
    """All the modes of A."""
    blocks = (balanced(A[np.ix_(group, group)])[0] for group in loops(A))
    return _joined([_classify(B, float(np.linalg.norm(B, 2)), continuous) for B in blocks])


def split_modes(A: Matrix, C: Matrix, continuous: bool) -> Split:
    """Find the largest subspace that A maps into itself and C maps to zero."""
    weights = influence(A, C)
    live, I = weights > 0, np.eye(len(A))
    parts = [] if live.all() else [modes_of(A[np.ix_(~live, ~live)], continuous)]
    seen = hidden = np.zeros((0, 0))
    if live.any():
        w = weights[live]
        A, C = w[:, None] * A[np.ix_(live, live)] / w, unit_rows(C[:, live] / w)
        norm = float(np.linalg.norm(A, 2)) or 1.0
        seen = _drop_unseen_eigenvectors(A, C, _staircase(A / norm, C))
        hidden = _complement(seen)
        if hidden.size:
            parts.append(_classify(hidden.T @ A @ hidden, norm, continuous))
        else:
            seen = np.eye(len(A))
    hidden = np.hstack([I[:, ~live], I[:, live] @ hidden])
    return Split(np.where(live, weights, 1.0), I[:, live] @ seen, hidden, _joined(parts))


def _staircase(A: Matrix, C: Matrix) -> Matrix:
    """A basis for the rows of C, C A, C A², ..., without forming the powers."""
    basis, block = np.zeros((0, len(A))), C
    while len(block) and len(basis) < len(A):
        _, s, rows = np.linalg.svd(block - block @ basis.T @ basis, full_matrices=False)
        rows = rows[s > NO_COUPLING][: len(A) - len(basis)]
        rows = np.linalg.qr((rows - rows @ basis.T @ basis).T)[0].T
        basis, block = np.vstack([basis, rows]), rows @ A
    return basis.T


def _drop_unseen_eigenvectors(A: Matrix, C: Matrix, seen: Matrix) -> Matrix:
    """In a long staircase round-off can grow into a false step. An eigenvector exposes it."""
    while True:
        values, vectors = np.linalg.eig(seen.T @ A @ seen)
        signal = np.abs(C @ seen @ vectors).max(axis=0)
        if signal[weakest := signal.argmin()] > NO_COUPLING:
            return seen
        v = vectors[:, weakest]
        plane, s, _ = np.linalg.svd(np.column_stack([v.real, v.imag]))
        pair = values[weakest].imag != 0 and s[1] > np.sqrt(NO_COUPLING)
        seen = seen @ plane[:, 1 + pair :]


def _complement(basis: Matrix) -> Matrix:
    return np.linalg.qr(basis, mode="complete")[0][:, basis.shape[1] :]


def _classify(A: Matrix, norm: float, continuous: bool) -> Modes:
    """Round-off ε moves an eigenvalue of multiplicity m by ε^(1/m), so distance alone cannot
    tell which are marginal. Those are, from which A - z I stays singular up to the boundary."""
    values = np.linalg.eigvals(A).astype(complex)
    growth = values.real if continuous else np.abs(values) - 1
    edge = 1j * values.imag if continuous else np.exp(1j * np.angle(values))
    fates, I = np.sign(growth), np.eye(len(A))
    for i in np.flatnonzero(np.abs(growth) < 0.05 * norm):
        path = (edge[i] + t * (values[i] - edge[i]) for t in (0, 0.37, 0.71))
        if all(svdvals(A - z * I)[-1] <= NO_GROWTH * norm for z in path):
            fates[i] = 0
    return Modes(values, fates)


def _joined(parts: list[Modes]) -> Modes:
    values = np.concatenate([np.zeros(0), *(part.values for part in parts)])
    fates = np.concatenate([np.zeros(0), *(part.fates for part in parts)])
    return Modes(values if values.imag.any() else values.real, fates)
