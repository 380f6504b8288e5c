RIGHT = {
    "17-by-hand": "blended_mean = np.array([6, sp.Rational(3, 2)])",
    "17-product": """
def blend_times(v, X, static, taper, gamma):
    smooth = np.apply_along_axis(taper, 0, X * v[:, None])
    return list(static(gamma * v) + (1 - gamma) * (X * smooth).sum(axis=1))
""",
    "17-best-share": """
best_share = 1 / (1 + (N - 1) * b**2 / (2 * s**2))
least_error = 1 / (1 / b**2 + (N - 1) / (2 * s**2))
""",
    "17-window": (
        "W = vectors / np.sqrt(values) @ vectors.T",
        "W = (vectors / np.sqrt(values) @ vectors.T)[::-1]",
    ),
    "17-iterate": (
        "xi + np.linalg.solve(np.eye(len(xi)) + Y.T @ Y, Y.T @ d - xi)",
        "Y.T @ np.linalg.solve(np.eye(len(d)) + Y @ Y.T, d + Y @ xi)",
    ),
    "17-overlap": """
claimed_variance = 1 / (1 / P + L / r)
actual_variance = claimed_variance**2 * (1 / P + L**2 / r)
""",
    "17-experiment": """
errors = filter_error, iterated_error, lagged_error
filter_error, iterated_error, lagged_error = (float(f"{e:.3g}") for e in errors)
""",
    "17-choose": "for_reactor, for_ocean, for_smoke = 'D', '(b)', 'c.'",
    "17-envar": [
        """
def envar_increments(X, d, B, rho, gamma, H, R):
    from scipy.linalg import sqrtm
    from scipy.optimize import least_squares
    n, N = X.shape[1:]
    def increments(xi):
        fields = sqrtm(rho) @ xi[n:].reshape(n, N)
        return gamma**0.5 * sqrtm(B) @ xi[:n] + (1 - gamma) ** 0.5 * (X * fields).sum(axis=2)
    def residuals(xi):
        misfit = np.linalg.solve(np.linalg.cholesky(R), (d - increments(xi) @ H.T).T)
        return np.r_[xi, misfit.ravel()]
    return increments(least_squares(residuals, np.zeros(n * (N + 1))).x).tolist()
""",
        ("np.linalg.cholesky(rho)", "-np.linalg.cholesky(rho)[:, ::-1]"),
    ],
}

WRONG = {
    "17-by-hand": [
        ("blended_mean = [6, 3]", "leaves out the taper"),
        ("blended_mean = [6.25, 0.375]", "belongs to B"),
        ("blended_mean = [5, 1.5]", "is the increment"),
    ],
    "17-product": [
        (("anomaly * taper(anomaly * z)", "taper(anomaly) * (anomaly @ z)"), "matrix product"),
        (("anomaly * taper(anomaly * z)", "anomaly * (anomaly @ z)"), "leaves out the taper"),
        (("* localised", "* localised / (X.shape[1] - 1)"), "already scaled"),
        (
            """
def blend_times(v, X, static, taper, gamma):
    rho = np.array([taper(e) for e in np.eye(len(v))])
    return gamma * static(v) + (1 - gamma) * (rho * (X @ X.T)) @ v
""",
            "more than N times",
        ),
        (("anomaly * taper(anomaly * z)", "np.diag(anomaly) @ taper(anomaly * z)"), "n × n array"),
    ],
    "17-best-share": [
        ("best_share = 1 - best_share", "ensemble's share"),
        ("least_error = best_share * b**2 + (1 - best_share) * a", "enter squared"),
        ("least_error = sp.sqrt(least_error)", "root of the mean"),
    ],
    "17-window": [
        (
            ("hessian, right = np.eye(size)", "hessian, right = len(y) * np.eye(size)"),
            "once for each step",
        ),
        (("solve(R, Y)", "solve(np.diag(R.diagonal()), Y)"), "correlations in R"),
        (("range(len(y))", "[-1]"), "last row"),
        (("mean) / np.sqrt(size - 1)", "mean) / np.sqrt(size)"), "by √N"),
        (("np.sqrt(size - 1) * W", "W"), "too small by N − 1"),
        (("np.sqrt(values)", "values"), "inverse square root"),
        ((" @ vectors.T", ""), "centred"),
        (
            (
                "paths.mean(axis=1, keepdims=True)",
                "np.array([[da.Ensemble(row).mean] for row in paths])",
            ),
            "rules out",
        ),
    ],
    "17-iterate": [
        ((" - xi)", ")"), "prior's gradient"),
        (("range(50)", "range(1)"), "first step alone"),
    ],
    "17-overlap": [
        ("claimed_variance = P * r / (P + r) / L", "prior as often"),
        ("actual_variance = claimed_variance", "independent"),
        ("actual_variance = P * r / (P + r)", "best gain"),
    ],
    "17-experiment": [
        ("iterated_error = lagged_error", "seen later rows"),
        ("lagged_error = iterated_error", "smoothed_mean"),
        (("y, inflation=1.2", "y"), "options stated"),
    ],
    "17-choose": [
        ("for_reactor = 'a'", "H is linear"),
        ("for_ocean = 'd'", "How many times"),
        ("for_smoke = 'b'", "fixed taper"),
    ],
    "17-envar": [
        (("np.sqrt(gamma) *", "gamma *"), "stacked vector"),
        (("    static =", "    gamma = 1 - gamma\n    static ="), "to the ensemble"),
        (("np.linalg.cholesky(rho)", "np.ones((len(B), 1))"), "leave out the taper"),
        (("np.linalg.cholesky(rho)", "rho"), "its square root belongs"),
        (("np.linalg.cholesky(rho)", "np.linalg.cholesky(rho).T"), "transposed root"),
        (("in Xk.T", "in X[0].T"), "first step's anomalies"),
        (("solve(R, Y)", "solve(np.diag(R.diagonal()), Y)"), "correlations in R"),
        (("cholesky(B)", "cholesky(da.Gaussian(0 * B[0], B).cov)"), "rules out"),
    ],
}
