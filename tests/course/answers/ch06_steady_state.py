RIGHT = {
    "06-by-hand": "steady_variance, filter_pole = 4.0, sp.Rational(2, 5)",
    "06-detectable": [
        """
def rank_and_detectability(M, H):
    n, rank = len(M), np.linalg.matrix_rank
    rows = [H]
    for _ in range(n):
        rows.append(rows[-1] @ M)
    lasting = [z for z in np.linalg.eigvals(M) if abs(z) >= 1]
    seen = [rank(np.vstack([M - z * np.eye(n), H]), tol=1e-8) == n for z in lasting]
    return [rank(np.vstack(rows)), np.all(seen)]
""",
        ("bool(np.all", "int(np.all"),
    ],
    "06-fixed-gain": """
def fixed_gain_covariance(M, H, Q, R, K):
    P, A = np.eye(len(M)), np.eye(len(M)) - K @ H
    for _ in range(1000):
        P = A @ (M @ P @ M.T + Q) @ A.T + K @ R @ K.T
    return P
""",
    "06-instruments": "instruments, current_std = 'C', float(f'{current_std:.4g}')",
    "06-sparse-observations": """
m = sp.Symbol("m")
next_variance = 1 / (1 / r + 1 / (A * s + q * sp.Sum(a ** (2 * m), (m, 0, ell - 1))))
perfect_variance = 1 / (1 / (A**j * s) + sp.Sum(A**-m, (m, 0, j - 1)) / r)
longest_interval = np.log(4) / sp.log(a**2)
""",
    "06-bucy-tracking": """
position_gain, velocity_gain, sensor_factor = (4 * q / r) ** 0.25, sp.sqrt(q * r) / r, 2.0**8
""",
    "06-stiff-step": """
def exact_step(F, Qc, dt):
    n = len(F)
    L = np.kron(F, np.eye(n)) + np.kron(np.eye(n), F)
    E = expm(np.block([[L, Qc.reshape(-1, 1)], [np.zeros((1, n * n + 1))]]) * dt)
    return expm(F * dt), E[:-1, -1].reshape(n, n)
""",
    "06-rescue": """
lowest_gain, highest_gain = 0.1, 150.3
runs = (da.kalman_filter(cart, np.zeros(2000), gain=[[0.5], [k]]) for k in (0.51, 0.52, 0.53))
least_variance = min(run.var[-1, 1] for run in runs)
""",
}

WRONG = {
    "06-by-hand": [
        ("steady_variance = 20", "forecast variance"),
        ("filter_pole = 0.2", "only the analysis"),
        ("filter_pole = 0.16", "factor for a variance"),
    ],
    "06-detectable": [
        (("range(n)", "range(n - 1)"), "Stack the n blocks"),
        (("range(n)", "range(1, n + 1)"), "singular M"),
        (("matrix_power(M, j)", "matrix_power(M.T, j)"), "your rank"),
        (("np.abs(hidden)", "hidden.real"), "modulus"),
        (("U.T @ M @ U", "M"), "Only the hidden modes"),
        (
            """
def rank_and_detectability(M, H):
    found = da.systems.observability(da.StateSpaceModel(M, H, 1, 1, da.Gaussian(0 * M[0], 1)))
    return found.rank, found.detectable
""",
            "rules out",
        ),
    ],
    "06-fixed-gain": [
        ((" + K @ R @ K.T", ""), "observation noise"),
        (("A @ Q @ A.T", "Q"), "For which gains"),
        (("A @ M,", "M @ A,"), "not right"),
        (
            """
def fixed_gain_covariance(M, H, Q, R, K):
    return da.steady_state(da.StateSpaceModel(M, H, Q, R, da.Gaussian(0 * M[0], 1)), gain=K).cov
""",
            "rules out",
        ),
    ],
    "06-instruments": [
        ("instruments = 'd'", "eigenvector"),
        (("R=30**2", "R=30"), "R is a variance"),
        ((".std[2]", ".var[2]"), "square root"),
    ],
    "06-sparse-observations": [
        (("/ (a**2 - 1)", "/ (a**2 - 1) - 1"), "last step"),
        (("(A - 1) / (a**2 - 1)", "ell"), "adds ℓ q"),
        ("perfect_variance = perfect_variance.subs(ell, 1)", "only for ℓ = 1"),
        ("longest_interval *= 2", "not a²"),
        ("longest_interval = sp.log(3, a) / 2", "settles below"),
        ("longest_interval = 0.7 / sp.log(a)", "not equivalent"),
    ],
    "06-bucy-tracking": [
        ("velocity_gain = sp.sqrt(q * r)", "entry of P"),
        ("position_gain = frequency", "not equivalent"),
        ("sensor_factor = 16", "halves the variance"),
    ],
    "06-stiff-step": [
        (("M @ Q @ M.T + Q", "2 * Q"), "passes through the second"),
        (("M @ Q @ M.T + Q", "M.T @ Q @ M + Q"), "your Q"),
        (("return M, Q", "return M, Qc * dt"), "Euler"),
        ("exact_step = lambda F, Qc, dt: da.systems.discretize(F, Qc, dt)", "rules out"),
        ("exact_step = da.systems.discretize", "rules out"),
    ],
    "06-rescue": [
        ("lowest_gain = 0", "unit circle"),
        ("least_variance = best.x", "best K₂"),
        ("least_variance = optimal", "Kalman filter's"),
    ],
}
