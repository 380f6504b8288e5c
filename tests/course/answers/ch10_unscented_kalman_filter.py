RIGHT = {
    "10-by-hand": "cube_mean, cube_variance = sp.Integer(2), 7.333",
    "10-points": """
def points_and_weights(m, P, alpha, beta, kappa):
    points, W, Wc = sigma_points(m, P, alpha=alpha, beta=beta, kappa=kappa)
    return [m, *points[:0:-1]], list(W), list(Wc)
""",
    "10-uniform": "outer_point, centre_weight = sp.sqrt(15 * a**2) / 5, 1 - 5 * a / (9 * a)",
    "10-cycle": """
def unscented_cycle(x, P, y, M, H, Q, R):
    from dalib.kalman.nonlinear.weighted_sums import weighted_moments

    x, P, _ = weighted_moments(M, x, P)
    mu, V, C = weighted_moments(H, x, P + Q)
    K = C @ np.linalg.inv(V + R)
    return x + K @ (y - mu), P + Q - K @ C.T
""",
    "10-bearings": """
def bearing_innovation(bearings, W, Wc, y):
    angles = np.unwrap(bearings)
    mean = np.average(angles, weights=W)
    return np.arctan2(np.sin(y - mean), np.cos(y - mean)), sum(Wc * (angles - mean) ** 2)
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
    ],
    "10-uniform": [
        ("outer_point = a", "Gaussian's"),
        ("centre_weight = sp.Rational(5, 18)", "outer point"),
    ],
    "10-cycle": [
        (("    points, W, Wc = sigma_points(xf, Pf)\n", ""), "nothing of Q"),
        (("sigma_points(xf, Pf)", "sigma_points(xf, Pf - Q)"), "still lacks Q"),
        (("y - mu", "y - values[0]"), "averages over the points"),
        (("Pf - K @ S @ K.T", "Pf - K @ R @ K.T"), "K S Kᵀ"),
    ],
    "10-bearings": [
        (("wrap(bearings - bearings[0])", "bearings - bearings[0]"), "across the cut"),
        (("return wrap(", "return ("), "whole turn"),
        (("Wc @ (offsets", "W @ (offsets"), "its own"),
    ],
    "10-no-sign": [
        ("what_happens = 'b'", "exact posterior"),
        ("innovation_variance -= R", "adds to it"),
        ("innovation_variance = 2 * P**2 + R", "true value"),
    ],
    "10-augmented": [
        (("point[n:])", "0 * point[n:])"), "at zero"),
        (("Pf = Wc *", "Pf = W *"), "its own"),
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
