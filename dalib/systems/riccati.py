"""The algebraic Riccati equations, with singular covariances and modes that get no noise."""

import numpy as np
from scipy.linalg import solve_continuous_are, solve_discrete_are, svdvals

from dalib.core.inputs import Matrix
from dalib.core.matrix_algebra import safe_cholesky, solve_spd, square_root, symmetrize
from dalib.systems.lyapunov import lyapunov
from dalib.systems.modes import NO_COUPLING, NO_GROWTH, split_modes
from dalib.systems.uncertain import uncertain_part
from dalib.systems.units import eigenvalues, size, unit_rows

ON_CIRCLE = 1e-6  # a double root is found to about the square root of the round-off


def kalman_gain(P: Matrix, H: Matrix, R: Matrix, continuous: bool) -> Matrix:
    """The best gain for the forecast covariance P."""
    return solve_spd(R if continuous else H @ P @ H.T + R, H @ P).T


# The book shows this function, and its page is narrower than this file.
# fmt: off
def score_gain(
    K: Matrix, M: Matrix, H: Matrix, Q: Matrix, R: Matrix, continuous: bool
) -> Matrix:
    """The forecast covariance at which a filter with the fixed gain K settles."""
    D = K if continuous else M @ K  # the effect of y on the next forecast
    return lyapunov(M - D @ H, D @ R @ D.T + Q, continuous)
# fmt: on


def riccati(M: Matrix, H: Matrix, Q: Matrix, R: Matrix, continuous: bool) -> tuple[Matrix, bool]:
    """The largest solution for a detectable model, and whether its filter is stable."""
    kept, B, stirred = uncertain_part(M, Q, continuous)
    if not kept.size:
        return np.zeros(M.shape), stirred
    P, stable = _newton(_product(M[kept], B), _product(H, B), Q[np.ix_(kept, kept)], R, continuous)
    return symmetrize(B @ P @ B.T), stirred and stable


def predictable(M: Matrix, H: Matrix, Q: Matrix, R: Matrix) -> bool:
    """Whether some combination of the observations can in the end be forecast without error.

    That is so if the response of y to the two noises lacks full rank at an arbitrary frequency.
    """
    if safe_cholesky(R, 1e-12) is not None:
        return False
    resolvent, power = np.eye(len(M)), M / (1.37 * (size(M) or 1.0))
    for _ in range(8 + len(M).bit_length()):  # as a series, so that its zeros are exact
        resolvent, power = resolvent + resolvent @ power, power @ power
    G, root = square_root(Q), square_root(R)
    response = np.hstack([H @ resolvent @ G, root])
    bound = np.hstack([np.abs(H) @ np.abs(resolvent) @ np.abs(G), np.abs(root)]).max(axis=1)
    return not bound.all() or bool(svdvals(response / bound[:, None])[-1] <= NO_COUPLING)


def _product(A: Matrix, B: Matrix) -> Matrix:
    """A B, with exact zeros where its terms cancel."""
    return np.where(np.abs(A @ B) > 1e-14 * np.abs(A) @ np.abs(B), A @ B, 0.0)


def _stabilizing_gain(M: Matrix, H: Matrix, continuous: bool) -> Matrix:
    """The Kalman gain for unit noises in the system's own units, which is an easy problem."""
    weights, seen, _, _ = split_modes(M, H, continuous)
    if not seen.size:
        return np.zeros(H.T.shape)
    rate = (size(M) or 1.0) if continuous else 1.0
    A, C = seen.T @ (weights[:, None] * M / weights) @ seen / rate, unit_rows(H / weights) @ seen
    solve, R = solve_continuous_are if continuous else solve_discrete_are, np.eye(len(H))
    K = seen @ kalman_gain(solve(A.T, C.T, np.eye(len(A)), R, balanced=False), C, R, continuous)
    largest = np.abs(H / weights).max(axis=1)
    return rate * K / weights[:, None] / np.where(largest > 0, largest, np.inf)


def _newton(M: Matrix, H: Matrix, Q: Matrix, R: Matrix, continuous: bool) -> tuple[Matrix, bool]:
    """Score a gain, take the best gain for that score, and repeat. This is Newton's method.

    From any stable filter the variances fall to the solution, until round-off stops each one.
    Also returns whether the last filter is stable.
    """
    P = score_gain(_stabilizing_gain(M, H, continuous), M, H, Q, R, continuous)
    # A singular R can put a pole on the unit circle. Each step then halves its distance from the
    # circle, until round-off pushes it across.
    singular = safe_cholesky(R, 1e-12) is None
    stopped, before = np.zeros(len(M), dtype=bool), P
    for _ in range(1000):
        K = kalman_gain(P, H, R, continuous)
        try:
            P, before = score_gain(K, M, H, Q, R, continuous), P
        except np.linalg.LinAlgError:
            S, earlier = ((H @ C @ H.T + R).diagonal() for C in (P, before))
            if singular and before is not P and (earlier - S < ON_CIRCLE * S).all():
                return P, False
            raise
        stopped |= (P.diagonal() >= (1 - 1e-12) * before.diagonal()) | (P.diagonal() <= 0)
        if stopped.all():
            margin = 1.0 if continuous else 1 - np.abs(eigenvalues(M - M @ K @ H)).max()
            if singular or margin > NO_GROWTH:
                return P, not (singular and margin < ON_CIRCLE)
            break
    raise np.linalg.LinAlgError("a mode decays too slowly to be told from one that does not")
