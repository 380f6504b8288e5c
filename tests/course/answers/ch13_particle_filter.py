RIGHT = {
    "13-by-hand": "new_weights, effective_size, evidence = np.array([1, 3, 1]) / 5, 2.273, 1 / 4",
    "13-log-weights": """
def analyse(w, log_fit):
    product = w * np.exp(log_fit - max(log_fit))
    return list(product / product.sum()), max(log_fit) + np.log(product.sum())
""",
    "13-residual": """
def residual_resample(w, rng):
    whole, f = np.divmod(len(w) * w, 1)
    parents = [i for i, count in enumerate(whole) for _ in range(int(count))]
    while len(parents) < len(w):
        parents.insert(0, np.searchsorted(np.cumsum(f), f.sum() * rng.random()))
    return parents
""",
    "13-filter": """
def bootstrap_filter(x, M, H, Q, R, y, rng):
    w, means, total = np.full(len(x), 1 / len(x)), [], 0
    for value in y:
        if w @ w > 3 / len(x):
            x, w = rng.choice(x, len(x), p=w), np.full(len(x), 1 / len(x))
        x = rng.normal(M(x), Q**0.5)
        w = w * stats.norm.pdf(value, H(x), R**0.5)
        total, w = total + np.log(w.sum()), w / w.sum()
        means.append([w @ x])
    return means, total
""",
    "13-shrinkage": """
P, h, k = sp.symbols("P h k")
jittered_variance = P * sp.exp(k * sp.log(1 + h * h))
shrinkage = (1 + h) * sp.sqrt(P * (1 - h) / (1 + h)) / sp.sqrt(P)
""",
    "13-optimal": (
        "Q - K @ H @ Q",
        "np.linalg.inv(np.linalg.inv(Q) + H.T @ np.linalg.solve(R, H))",
    ),
    "13-collapse": "hardest, share = 'C', sp.sqrt(1 - 1 / (1 + r) ** 2)",
    "13-one-bit": """
rng = np.random.default_rng(0)
x, record_log_likelihood = rng.normal(size=100_000), 0
for bit in switch:  # simulate the ripple too, and keep the particles that agree
    x = rng.normal(rng.choice(x, 100_000), 0.5)
    x = x[(rng.normal(x, 0.5) > 0) == bit]
    record_log_likelihood += np.log(len(x) / 100_000)
chance_high = np.mean(x > 2)
""",
}

WRONG = {
    "13-by-hand": [
        ("new_weights = [1 / 9, 6 / 9, 2 / 9]", "forgets the forecast weights"),
        ("effective_size = 0.44", "reciprocal"),
        ("evidence = 0.3", "equally probable"),
    ],
    "13-log-weights": [
        (("np.log(omega) + log_fit", "log_fit"), "forgets the forecast weights"),
        (("special.logsumexp(log_product)", "np.log(np.exp(log_product).sum())"), "exponential of"),
        (("+ log_fit", "+ log_fit - log_fit.max()"), "Add it back"),
        (("np.exp(log_product - log_evidence)", "da.particle.normalize(log_product)"), "rules out"),
    ],
    "13-residual": [
        (("fractions / fractions.sum()", "omega"), "fractions left over"),
        (("if free:", "if True:"), "`residual_resample` raised ValueError"),
        (("np.repeat(np.arange(N), copies)", "copies"), "not their counts"),
        (
            (
                "copies += rng.multinomial(free, fractions / fractions.sum())",
                "copies[rng.choice(N, free, p=fractions / fractions.sum(), replace=False)] += 1",
            ),
            "with replacement",
        ),
        (("np.repeat(np.arange(N), copies)", "rng.choice(N, N, p=omega)"), "whole part"),
        (
            (
                "np.repeat(np.arange(N), copies)",
                "np.searchsorted(np.cumsum(omega), (np.arange(N) + rng.random()) / N)",
            ),
            "independent",
        ),
        (
            (
                "np.repeat(np.arange(N), copies)",
                "da.particle.resample(omega, resampling='residual', rng=rng)",
            ),
            "rules out",
        ),
        (("np.arange(N)", "np.arange(1, N + 1)"), "indices, from 0"),
    ],
    "13-filter": [
        (("np.sqrt(Q)", "Q"), "scale the noise"),
        (("omega @ x", "x.mean()"), "holds the forecasts"),
        (("x[da.particle.resample(omega, rng=rng)]", "x"), "resample"),
        ((" + np.log(2 * np.pi * R)", ""), "lacks the constant"),
        ((" - np.log(N)", ""), "their mean"),
        (
            """
def bootstrap_filter(x, M, H, Q, R, y, rng):
    M, H = (da.Operator(f, vectorized=True) for f in (M, H))
    run = da.particle_filter(da.StateSpaceModel(M, H, Q, R, da.Ensemble(x[:, None])), y, rng=rng)
    return run.mean, run.log_likelihood
""",
            "rules out",
        ),
    ],
    "13-shrinkage": [
        ("jittered_variance = (1 + k * h**2) * P", "current one"),
        ("shrinkage = 1 - h", "variances that add"),
        ("shrinkage = 1 / sp.sqrt(1 + h**2)", "comes before"),
    ],
    "13-optimal": [
        (("cov=S", "cov=R"), "uses R alone"),
        (("Q - K @ H @ Q", "Q"), "narrows"),
        (("logpdf", "pdf"), "their logarithms"),
        (("Q - K @ H @ Q", "da.blue(da.Gaussian(m[0], Q), y, H, R).cov"), "rules out"),
    ],
    "13-collapse": [
        ("hardest = 'a'", "not observed"),
        ("share = 1 / share", "upside down"),
        ("share = sp.sqrt(3) / 2", "tend to 1"),
    ],
    "13-one-bit": [
        (("/ 0.5", "/ 0.5**0.5"), "for the variance"),
        (("/ 0.5", "/ 0.25"), "divides by the variance"),
        ("chance_high = np.mean(run.final.members > 2)", "Use the weights"),
    ],
}
