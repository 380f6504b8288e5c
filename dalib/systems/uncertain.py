"""The subspace in which a filter's errors last: where noise enters or a mode grows."""

import numpy as np
from scipy.linalg import qr, schur

from dalib.core.inputs import Array, Matrix, Vector
from dalib.systems.modes import modes_of, split_modes
from dalib.systems.units import influence, loops, unit_rows


def uncertain_part(M: Matrix, Q: Matrix, continuous: bool) -> tuple[Array, Matrix, bool]:
    """``(kept, B, stirred)``. In that subspace an error is e = B e[kept], so the variables that
    are kept keep their units. ``stirred`` says that no marginal mode lacks noise."""
    weights, reached, _, (values, fates) = split_modes(M.T, Q, continuous)
    kept, B = _echelon(reached, weights)
    if (fates > 0).any():
        # A growing variable that no noise reaches is a source of error too, and sets the units
        # of those that it feeds.
        sources, I = [Q], np.eye(len(M))
        for group in loops(M):
            grows = (modes_of(M[np.ix_(group, group)], continuous).fates > 0).any()
            if grows and not reached[group].any():
                sources.append(I[group[:1]])
        weights = influence(M.T, np.vstack(sources))
        live, w = weights > 0, weights[weights > 0]
        both = np.linalg.qr(unit_rows(B[live].T / w).T, mode="complete")[0]
        missed = both[:, len(kept) :]
        _, vectors, count = schur(
            missed.T @ (M[np.ix_(live, live)] * w / w[:, None]) @ missed,
            sort=lambda re, im: fates[np.abs(values - complex(re, im)).argmin()] > 0,
        )
        basis = I[:, live] @ np.hstack([both[:, : len(kept)], missed @ vectors[:, :count]])
        kept, B = _echelon(basis, np.where(live, weights, 1.0))
    return kept, B, bool(fates.all())


def _echelon(basis: Matrix, units: Vector) -> tuple[Array, Matrix]:
    """The span of orthonormal columns, given in ``units``, as e = B e[kept] in the user's."""
    if not basis.size:
        return np.zeros(0, dtype=int), basis
    kept = np.sort(qr(basis.T, pivoting=True)[2][: basis.shape[1]])
    B = np.linalg.solve(basis[kept].T, basis.T).T
    B[np.abs(B) < 1e-14], B[kept] = 0.0, np.eye(len(kept))
    return kept, units[:, None] * B / units[kept]
