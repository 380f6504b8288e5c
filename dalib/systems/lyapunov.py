"""The covariance at which noise and decay balance."""

import numpy as np

from dalib.core.inputs import Matrix
from dalib.core.matrix_algebra import EPS, symmetrize
from dalib.systems.units import eigenvalues, solve_balanced


def lyapunov(A: Matrix, Q: Matrix, continuous: bool) -> Matrix:
    """Solve P = A P Aᵀ + Q, or A P + P Aᵀ + Q = 0, for an A whose modes all decay.

    The series Q + A Q Aᵀ + ... is summed by doubling. Unlike the solvers that rotate the state,
    this keeps the digits of a small variance beside a large one.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        if continuous:  # Cayley's transform gives a discrete equation with the same solution
            rates, I = np.abs(eigenvalues(A)), np.eye(len(A))
            shift = np.sqrt(rates.min()) * np.sqrt(rates.max())
            inverse = solve_balanced(shift * I - A, I)
            A, Q = 2 * shift * inverse - I, 2 * shift * inverse @ Q @ inverse.T
        P = Q
        for _ in range(60):
            P, A = P + A @ P @ A.T, A @ A
            if not (np.isfinite(P).all() and np.isfinite(A).all()):
                break
            if not (A * A.T > EPS**2).any() and (np.abs(A @ P @ A.T) <= EPS * np.abs(P)).all():
                return symmetrize(P)
    raise np.linalg.LinAlgError("a mode decays too slowly to be told from one that does not")
