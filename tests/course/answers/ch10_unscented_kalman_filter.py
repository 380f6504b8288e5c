RIGHT = {
    "10-by-hand": "cube_mean, cube_variance = sp.Integer(2), 7.333",
    "10-points": """
def points_and_weights(m, P, alpha, beta, kappa):
    from scipy.linalg import sqrtm

    n, c2 = len(m), alpha**2 * (len(m) + kappa)
    points = [m + sign * row for row in sqrtm(c2 * P) for sign in (-1, 1)]
    outer = (0.5 / c2,) * (2 * n)
    return [m, *points], (1 - n / c2, *outer), [2 - n / c2 - alpha**2 + beta, *outer]
""",
    "10-uniform": "outer_point, centre_weight = sp.sqrt(15 * a**2) / 5, 1 - 5 * a / (9 * a)",
    "10-cycle": """
def unscented_cycle(x, P, y, M, H, Q, R):
    from dalib.kalman.nonlinear.weighted_sums import weighted_moments

    x, P, _ = weighted_moments(M, x, P)
    y_mean, V, C = weighted_moments(H, x, P + Q)
    K = C @ np.linalg.inv(V + R)
    return x + K @ (y - y_mean), P + Q - K @ C.T
""",
    "10-bearings": """
def bearing_innovation(bearings, omega, omega_c, y):
    angles = np.unwrap(bearings)
    mean = np.average(angles, weights=omega)
    return np.arctan2(np.sin(y - mean), np.cos(y - mean)), sum(omega_c * (angles - mean) ** 2)
""",
    "10-no-sign": """
what_happens = "D."
innovation_variance = R + P**2 * (alpha**2 * (1 + kappa) - alpha**2 + beta)
""",
    "10-augmented": """
def noisy_forecast(x, P, M, Q):
    from scipy.linalg import block_diag
    from dalib.kalman.nonlinear.weighted_sums import weighted_moments

    q = len(Q)
    z = np.r_[np.zeros(q), x]  # the noise first
    xf, Pf, C = weighted_moments(lambda z: M(z[q:], z[:q]), z, block_diag(Q, P))
    return xf, Pf, C[q:] @ np.linalg.inv(Pf)
""",
    "10-kink": "range_default, range_tiny, exact_alpha = 1.414, 1414, 1.128",
}

WRONG = {
    "10-by-hand": [
        ("cube_mean = (0 + 1 + 8) / 3", "equally"),
        ("cube_variance = (1 + 49) / 6", "from the mean"),
        ("cube_variance = 7.556", "true variance"),
        ("cube_variance = 3**2 / 3", "tangent's"),
    ],
    "10-points": [
        (("1 / (2 * c2)", "(c2 - n) / (2 * c2)"), "sum to one"),
        (("for_mean.copy()", "for_mean"), "covariances alone"),
        (("(vectors * np.sqrt(c2 * values)).T", "np.linalg.cholesky(c2 * P)"), "not its rows"),
        (("np.sqrt(c2 * values)", "c2 * np.sqrt(values)"), "not c²"),
        (("m - steps", "m + steps"), "opposite pairs"),
        (
            "def points_and_weights(m, P, a, b, k):\n"
            "    return sigma_points(m, P, alpha=a, beta=b, kappa=k)",
            "rules out",
        ),
    ],
    "10-uniform": [
        ("outer_point = a", "Gaussian's"),
        ("centre_weight = sp.Rational(5, 18)", "outer point"),
    ],
    "10-cycle": [
        (("    points, omega, omega_c = sigma_points(xf, Pf)\n", ""), "nothing of Q"),
        (("sigma_points(xf, Pf)", "sigma_points(xf, Pf - Q)"), "still lacks Q"),
        (("y - y_mean", "y - values[0]"), "averages over the points"),
        (("Pf - K @ S @ K.T", "Pf - K @ R @ K.T"), "K S Kᵀ"),
        (
            """
def unscented_cycle(x, P, y, M, H, Q, R):
    last = da.unscented_kalman_filter(da.StateSpaceModel(M, H, Q, R, da.Gaussian(x, P)), [y]).final
    return last.mean, last.cov
""",
            "rules out",
        ),
    ],
    "10-bearings": [
        (("wrap(bearings - bearings[0])", "bearings - bearings[0]"), "across the jump"),
        (("return wrap(", "return ("), "whole turn"),
        (("omega_c @ (offsets", "omega @ (offsets"), "its own"),
    ],
    "10-no-sign": [
        ("what_happens = 'b'", "exact posterior"),
        ("innovation_variance -= R", "adds to it"),
        ("innovation_variance = 2 * P**2 + R", "true value"),
    ],
    "10-augmented": [
        (("point[n:])", "0 * point[n:])"), "at zero"),
        (("Pf = omega_c *", "Pf = omega *"), "its own"),
        (("C.T).T", "C.T)"), "transposed"),
        (("C.T).T", "C)"), "on the left"),
        (("C.T).T", "C).T"), "rows of C"),
    ],
    "10-kink": [
        ("range_tiny = 0.001414", "its weight"),
        ("range_default = 1.253", "true mean"),
        ("exact_alpha *= 2**0.5", "distance c"),
    ],
}
