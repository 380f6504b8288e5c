"""The algebra of the four analysis schemes.

Here, as in the book, members are columns. X (n, N) holds the anomalies, scaled so that P = X Xᵀ,
and Y (p, N) those of the predicted observations. A tilde marks what is whitened, so that R = I:
Ỹ = R^(-1/2) Y, and d̃ = R^(-1/2) d for the innovation d.
Each update returns the increment of the mean and the new anomalies.
"""

from collections.abc import Callable

import numpy as np

from dalib.core.inputs import Array, Matrix, Vector

Update = tuple[Vector, Matrix]
Gain = Callable[[Array], Array]


def split(members: Matrix) -> tuple[Vector, Matrix]:
    """The mean (n,) and the scaled anomalies (n, N) of members (N, n)."""
    N = len(members)
    mean = members.sum(axis=0) / N
    return mean, (members - mean).T / (N - 1) ** 0.5


def join(mean: Vector, X: Matrix) -> Matrix:
    """The members (N, n) that have this mean and these scaled anomalies."""
    return mean + (X.shape[1] - 1) ** 0.5 * X.T


def white_anomalies(size: int, N: int, rng: np.random.Generator) -> Matrix:
    """The scaled anomalies (size, N) of N draws of unit white noise."""
    return split(rng.standard_normal((N, size)))[1]


def ensemble_gain(X: Matrix, Y_tilde: Matrix) -> Gain:
    """The function that multiplies by K = X Ỹᵀ (Ỹ Ỹᵀ + I)⁻¹."""
    U, s, Vt = np.linalg.svd(Y_tilde, full_matrices=False)
    left = X @ Vt.T * (s / (1 + s**2))
    return lambda d_tilde: left @ (U.T @ d_tilde)


def stochastic_update(X: Matrix, Y_tilde: Matrix, d_tilde: Vector, K: Gain, D: Matrix) -> Update:
    """Perturb each member's observations, by the anomalies D (Burgers et al., 1998)."""
    return K(d_tilde), X + K(D - Y_tilde)


def half_gain_update(X: Matrix, Y_tilde: Matrix, d_tilde: Vector, K: Gain) -> Update:
    """Move the mean with the gain, and the anomalies with half of it (Sakov and Oke, 2008)."""
    return K(d_tilde), X - K(Y_tilde) / 2


def transform_update(X: Matrix, Y_tilde: Matrix, d_tilde: Vector) -> Update:
    """Multiply the anomalies by W = (I + Ỹᵀ Ỹ)^(-1/2), without forming W."""
    U, s, Vt = np.linalg.svd(Y_tilde, full_matrices=False)
    XV = X @ Vt.T
    increment = XV @ (s / (1 + s**2) * (U.T @ d_tilde))
    return increment, X + XV * (1 / np.sqrt(1 + s**2) - 1) @ Vt


def one_observation(X: Matrix, Y: Vector, d: float, r: float) -> Update:
    """The square-root update for one observation, of error variance r. Y is one row."""
    S = Y @ Y + r
    K = X @ Y / S
    return K * d, X - np.outer(K, Y) / (1 + np.sqrt(r / S))


def serial_update(X: Matrix, Y_tilde: Matrix, d_tilde: Vector) -> Update:
    """Take the observations in turn, updating their predictions with the state."""
    n, Z = len(X), np.vstack([X, Y_tilde])
    moved = np.zeros(len(Z))
    for j in range(len(d_tilde)):
        increment, Z = one_observation(Z, Z[n + j], d_tilde[j] - moved[n + j], 1.0)
        moved += increment
    return moved[:n], Z[:n]
