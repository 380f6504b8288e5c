"""The unscented transform as plain weighted sums, which the plain engine runs.

`dalib.unscented_transform` also checks its input, and copes with angles and singular covariances.
"""

from collections.abc import Callable

import numpy as np

from dalib.core.inputs import Matrix, Vector


def sigma_points(
    m: Vector, P: Matrix, *, alpha: float = 1, beta: float = 2, kappa: float = 0
) -> tuple[Matrix, Vector, Vector]:
    """The points as rows, and their weights for means and for covariances."""
    n = len(m)
    c2 = alpha**2 * (n + kappa)
    steps = np.linalg.cholesky(c2 * P).T  # the columns of c L
    omega = np.append(1 - n / c2, np.full(2 * n, 1 / (2 * c2)))
    omega_c = np.append(omega[0] + 1 - alpha**2 + beta, omega[1:])
    return np.vstack([m, m + steps, m - steps]), omega, omega_c


def weighted_moments(
    f: Callable[[Vector], Vector], m: Vector, P: Matrix, **parameters: float
) -> tuple[Vector, Matrix, Matrix]:
    """The mean and covariance of f(x), and its covariance with x."""
    points, omega, omega_c = sigma_points(m, P, **parameters)
    values = np.array([f(point) for point in points])
    f_mean = omega @ values
    P_out = omega_c * (values - f_mean).T @ (values - f_mean)
    C = omega_c * (points - m).T @ (values - f_mean)
    return f_mean, P_out, C
