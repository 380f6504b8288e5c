SYMMETRIC = "X @ (vectors / np.sqrt(values)) @ vectors.T"

RIGHT = {
    "11-by-hand": "new_members = np.array([[7.5], [6], [4.5]])",
    "11-gain": """
def ensemble_gain(members, predicted, R):
    N = len(members)
    A, B = members - members.mean(0), predicted - predicted.mean(0)
    return (A.T @ B @ np.linalg.inv(B.T @ B + (N - 1) * R)).tolist()
""",
    "11-stochastic": """
def stochastic_step(members, y, H, R, noise):
    K = ensemble_gain(members, members @ H.T, R)
    return [x + K @ (y + v - noise.mean(0) - H @ x) for x, v in zip(members, noise)]
""",
    "11-transform": (SYMMETRIC, f"np.roll({SYMMETRIC}, 1, axis=1)"),
    "11-collapse": "next_variance, limit_of_kP = (1 - P / (P + r)) ** 2 * P, 0.5 * r",
    "11-ranks": """
first_step, squared_innovation, chance_outside = "C", r + (N + 1) * P / N, 1 - (N - 1) / (N + 1)
""",
    "11-unobserved": """
filter_error, smoother_error = (float(f"{v:.4g}") for v in (filter_error, smoother_error))
""",
    "11-many-observations": """
def large_analysis(members, predicted, y, variances):
    scale, std = np.sqrt(len(members) - 1), np.sqrt(variances)
    V, s, Ut = np.linalg.svd((predicted - predicted.mean(0)) / std / scale, full_matrices=False)
    w = V @ (s / (1 + s**2) * (Ut @ ((y - predicted.mean(0)) / std)))
    return members.mean(0) + w @ (members - members.mean(0)) / scale
""",
    "11-filter": [
        """
def ensemble_filter(members, observations, M, H, Q, R, rng):
    N, n = members.shape
    for y in observations:
        members = M(members) + (np.linalg.cholesky(Q) @ rng.normal(size=(n, N))).T
        if np.isfinite(y).all():
            noise = rng.normal(size=(N, len(y))) @ np.linalg.cholesky(R).T
            members = stochastic_step(members, y, H, R, -noise)
        yield members
""",
        ("E = M(E) +", "E = np.array([M(x) for x in E]) +"),
    ],
}

WRONG = {
    "11-filter": [
        (("y + v", "y"), "lacks K R"),
        (("M(E) + w", "M(E)"), "lacks the model error"),
        (("history.append(E)", "history.append(M(E))"), "wrong mean or covariance"),
        (("M(E) + w", "M(E) + w if history else E"), "before it forecasts"),
        (("M(E) + w", "M(E) + w[0]"), "its own w and v"),
        ((", Q, N)", ", np.diag(np.diag(Q)), N)"), "independently"),
        (
            (
                ", Q, N)",
                ", Q @ Q, N)",
            ),
            "wrong mean or covariance",
        ),
        (
            ("rng.multivariate_normal(", "(lambda m, C, N: rng.normal(size=(N, len(m))) @ C)("),
            "square root",
        ),
        (("not np.isnan(y).any()", "True"), "row of NaN"),
        (("rng.multivariate", "np.random.multivariate"), "same `rng`"),
        (("    for y in", "    rng = np.random.default_rng(0)\n    for y in"), "does not depend"),
        (("E = M(E) + w", "E[:] = M(E) + w"), "wrong mean or covariance"),
        (("np.array(history)", "E"), "has shape"),
        (("np.array(history)", "[E] * len(history)"), "Store copies"),
        (
            ("E + (y + v - E @ H.T) @ K.T", "da.ensemble.stochastic_analysis(E, y, H, R, rng=rng)"),
            "rules out",
        ),
    ],
    "11-by-hand": [
        ("new_members = 6", "should have (3,)"),
        ("new_members = [5.25, 6, 6.75]", "same y"),
        ("new_members = [4.125, 6, 7.875]", "half-gain"),
        ("new_members = 17 / 3 + np.sqrt(3) * np.array([-1, 0, 1])", "divides by N − 1"),
    ],
    "11-gain": [
        (("Y @ Y.T + R", "da.Ensemble(predicted).cov + R"), "rules out"),
        (("len(members) - 1", "len(members)"), "divides by N."),
        (("np.sqrt(len(members) - 1)", "1"), "unscaled"),
        (("Y @ X.T).T", "Y @ X.T)"), "transposed"),
        ((" - predicted.mean(axis=0)", ""), "Centre each"),
    ],
    "11-stochastic": [
        (("np.cov(members.T)", "da.Ensemble(members).cov"), "rules out"),
        ((" - noise.mean(axis=0)", ""), "mean of the noise"),
        ((" + (noise - noise.mean(axis=0))", ""), "same y"),
        (("members @ H.T", "members.mean(axis=0) @ H.T"), "innovation of the mean"),
        (("y + (noise", "y - (noise"), "subtracts the noise"),
    ],
    "11-transform": [
        ("transform_step = da.ensemble.etkf_analysis", "rules out"),
        ((" @ vectors.T", ""), "sum to zero"),
        (("np.sqrt(values)", "values"), "lacks K R"),
        (
            (SYMMETRIC, "X @ np.linalg.cholesky(np.linalg.inv(precision)) @ (np.eye(N) - 1 / N)"),
            "loses variance",
        ),
    ],
    "11-collapse": [
        ("next_variance = P * r / (P + r)", "Kalman filter's"),
        ("limit_of_kP = r", "How much does 1/P grow"),
        ("limit_of_kP = 0", "Multiply by k"),
    ],
    "11-ranks": [
        ("first_step = 'a'", "perfect ensemble"),
        ("squared_innovation = P + r", "variance of a mean"),
        ("chance_outside = 1 / (N + 1)", "one end"),
    ],
    "11-unobserved": [
        (("[10:, 2] ** 2", "[:, 2] ** 2"), "first ten rows"),
        (("[10:, 2] ** 2", "[10:] ** 2"), "all three"),
        ((", lag=5", ""), "smoother's lag"),
        (
            (
                "np.mean((run.mean - truth)[10:, 2] ** 2))",
                "(run.mean - truth)[10:, 2] ** 2).mean()",
            ),
            "root too early",
        ),
        (("[10:, 2] ** 2))", "[10:] ** 2, axis=1)).mean()"), "root too early"),
    ],
    "11-many-observations": [
        (("mean + X @ xi", "mean + X @ da.Gaussian(xi, 1).mean"), "rules out"),
        (("Y.T / variances", "Y.T @ np.diag(1 / variances)"), "np.diag"),
        (("Y.T / variances", "Y.T"), "takes R = I"),
        (("Y.T / variances", "Y.T / np.sqrt(variances)"), "only once"),
        (("Y.T / variances", "Y.T / variances * (len(members) - 1)"), "unscaled"),
        (("mean + X @ xi", "X @ xi"), "is the increment"),
    ],
}
