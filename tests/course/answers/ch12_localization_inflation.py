RIGHT = {
    "12-counting": """
P = np.cov(np.random.default_rng(0).normal(size=(300, 20)))
plain_rank = np.linalg.matrix_rank(P)
tapered_rank = 10 * np.linalg.matrix_rank(P[:100, :100])
members_needed = 1 + 1 / 0.05**2
""",
    "12-taper": """
def ring_taper(states, sites, half_width, period):
    def one(r):
        if r <= 1:
            return np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], r)
        return np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], r) - 2 / (3 * r) if r < 2 else 0
    return [
        [one(abs((a - b + period / 2) % period - period / 2) / half_width) for b in sites]
        for a in states
    ]
""",
    "12-two-gains": "covariance_gain, domain_gain = b / ((v + r) / rho), rho * b / (rho * v + r)",
    "12-relaxation": """
def relax_spread(analysis, forecast, alpha):
    extra = alpha * (np.sqrt(forecast.var(0, ddof=1) / analysis.var(0, ddof=1)) - 1)
    return analysis + extra * (analysis - analysis.mean(0))
""",
    "12-best-taper": [
        "half_point = [1 / sp.sqrt(N - 2)]",
        "half_point = (N - 2) ** -0.5",
        """
b, N = sp.symbols("b N")
best_taper = 1 / (1 + (1 + b**-2) / (N - 1))
half_point = sp.sqrt(N - 2) / (N - 2)
""",
    ],
    "12-tuning": "tuned_half_width, tuned_inflation = 3, 1.3",
    "12-cut-off": """
witness_members = 1e-9 * np.array([[1, -2, 1.1], [3, -4, 3]])
witness_weights = np.array([1, 2**0.5, 1])
""",
    "12-letkf": """
def letkf_step(members, predicted, y, variances, weights):
    N, A, B = len(members), members - members.mean(0), predicted - predicted.mean(0)
    weighted = B * (weights / variances)[:, None, :]
    cov = np.linalg.inv((N - 1) * np.eye(N) + weighted @ B.T)
    values, V = np.linalg.eigh((N - 1) * cov)
    w = cov @ weighted @ (y - predicted.mean(0))
    W = V * np.sqrt(values)[:, None, :] @ V.mT + w[..., None]
    return members.mean(0) + np.einsum("ji,ijk->ki", A, W)
""",
}

WRONG = {
    "12-counting": [
        ("plain_rank = 20", "sum to"),
        ("tapered_rank = 1000", "positive definite"),
        ("members_needed = 21", "Its root"),
    ],
    "12-taper": [
        (("np.where(z <= 1, near, far)", "da.ensemble.gaspari_cohn(z)"), "rules out"),
        (("np.minimum(gap, period - gap)", "gap"), "as a line"),
        (("/ half_width", "/ half_width * 2"), "twice that"),
        (("np.clip(z, 1, 2)", "np.maximum(z, 1)"), "rises again"),
    ],
    "12-two-gains": [
        ("covariance_gain = rho * b / (rho * v + r)", "from itself"),
        ("domain_gain = b / (v + r * rho)", "should grow"),
    ],
    "12-relaxation": [
        ("relax_spread = da.ensemble.relax", "rules out"),
        (("mean + factor * (analysis - mean)", "mean + factor * analysis - mean"), "another mean"),
        (
            (
                "analysis.std(axis=0), forecast.std(axis=0)",
                "(np.sqrt(E.var(axis=0).mean()) for E in (analysis, forecast))",
            ),
            "one factor",
        ),
    ],
    "12-best-taper": [
        ("best_taper = 1", "ignores the variance"),
        ("best_taper = b**2 / (b**2 + 1 / (N - 1))", "b = 0 only"),
        ("half_point = 1 / (N - 2)", "square root"),
        ("half_point = 1 / sp.sqrt(N)", "itself depends on b"),
    ],
    "12-tuning": [
        ("tuned_inflation = 0.2", "1 or more"),
        ("tuned_half_width, tuned_inflation = 0.3, 1.1", "So narrow"),
        ("tuned_half_width, tuned_inflation = 4, 1.05", "overconfident"),
        ("tuned_half_width, tuned_inflation = 10, 1.3", "so wide a taper"),
        ("tuned_half_width, tuned_inflation = 2, 2", "too large"),
        ("tuned_half_width = 0", "one positive number"),
    ],
    "12-cut-off": [
        ("cut_off_fault = 'a'", "unrelated"),
        ("witness_members = np.eye(3)", "still valid"),
        ("witness_weights = [1, 1, 1]", "Choose signs"),
        ("witness_weights = [0, 0, 0]", "Choose signs"),
    ],
    "12-letkf": [
        (("members.mean(axis=0)", "da.Ensemble(members).mean"), "rules out"),
        (("taper / variances", "1 / variances"), "global analysis"),
        (("taper / variances", "(taper > 0) / variances"), "cuts off sharply"),
        (("taper / variances", "taper**2 / variances"), "twice"),
        (("(V / np.sqrt(values)) @ V.T", "V / np.sqrt(values)"), "symmetric root"),
    ],
}
