RIGHT = {
    "18-schedule": """
j = sp.Symbol("j", integer=True)
last_factor, first_factor = 2.0, sp.Sum(2**j, (j, 0, J - 1))
""",
    "18-augment": [
        """
def augmented(M, E, H, D, Q, drift):
    from scipy.linalg import block_diag
    Mz = block_diag(M, np.eye(len(drift)))
    Mz[: len(M), len(M) :] = E
    return [Mz.tolist(), np.c_[H, D], block_diag(Q, drift)]
""",
        """
def augmented(M, E, H, D, Q, drift):
    from scipy import sparse
    Mz = sparse.block_array([[M, E], [None, sparse.eye_array(len(drift))]])
    return Mz, np.c_[H, D], sparse.block_diag([Q, drift])
""",
    ],
    "18-inversion-step": """
def inversion_step(members, predictions, y, R):
    m, C = members.shape[1], np.cov(members.T, predictions.T)
    K = C[:m, m:] @ np.linalg.inv(C[m:, m:] + R)
    return [theta + K @ (y - g) for theta, g in zip(members, predictions)]
""",
    "18-tempering-bug": [
        (
            "rng.multivariate_normal(y, factor * R, size=N)",
            "y + rng.normal(size=(N, len(y))) @ np.linalg.cholesky(factor * R).T",
        ),
        """
def assimilate(members, y, forward, R, factors, rng):
    for alpha in factors:
        H = da.Operator(forward, vectorized=True)
        members = da.ensemble.etkf_analysis(members, y, H, alpha * R)
    return members
""",
    ],
    "18-inflation": """
steady_variance = r * (lam - 1) * (lam + 1) / g / g
error_factor = r / (g**2 * steady_variance + r)
""",
    "18-identifiable": "hidden_rate, twin_rates = 'D', (4 / 5, 0.6, 1.2, sp.Rational(1, 5))",
    "18-early-days": ("rotate=True, rng=0", "scheme='stochastic', rng=1"),
    "18-learning": """
def learn_correction(analyses, forecasts):
    x, d = analyses[:-1], analyses[1:] - forecasts[1:]
    n, C = x.shape[1], np.cov(x.T, d.T)
    A = C[n:, :n] @ np.linalg.inv(C[:n, :n])
    return A, d.mean(axis=0) - A @ x.mean(axis=0)
learned_forcing = b + f - a * b
""",
}

WRONG = {
    "18-schedule": [
        ("last_factor = 0.5", "Give c itself"),
        ("first_factor = 2 - 2 ** (1 - J)", "the last factor"),
        ("first_factor = 2 ** (J + 1) - 1", "one update too many"),
        ("first_factor = 2 ** (J - 1)", "last factor 1"),
    ],
    "18-augment": [
        (("np.eye(m)", "np.zeros((m, m))"), "parameters to zero"),
        (("[H, D]", "[H, 0 * D]"), "lacks D"),
        (("[zeros, drift]", "[zeros, 0 * drift]"), "They drift"),
    ],
    "18-inversion-step": [
        (("(y - predictions)", "(y - predictions.mean(axis=0))"), "its own innovation"),
        (("len(members) - 1", "len(members)"), "by N."),
        (("np.sqrt(len(members) - 1)", "1"), "does not divide"),
        (
            (
                "X = (members - members.mean(axis=0)).T / scale",
                "X = (members - da.Ensemble(members).mean).T / scale",
            ),
            "rules out",
        ),
    ],
    "18-tempering-bug": [
        (("(y, factor * R", "(y, R"), "is only"),
        (("(y, factor * R", "(y, factor**2 * R"), "too large"),
        (("factor * R", "R"), "is only"),
        (("(y, factor * R", "(0 * y, factor * R"), "your mean"),
        (("in factors", "in [1]"), "fresh predictions"),
        (("in factors", "in [len(factors)] * len(factors)"), "the first factor"),
    ],
    "18-inflation": [
        ("steady_variance = (lam - 1) * r / g**2", "It is the anomalies"),
        ("steady_variance /= lam**2", "before inflation"),
        ("error_factor = 1 - 1 / lam**2", "is removed"),
    ],
    "18-identifiable": [
        ("hidden_rate = 'b'", "only prey are counted"),
        ("twin_rates = [0.8, 0.6, 1.2, 1.25]", "wrong way"),
        ("twin_rates = [0.8, 0.24, 1.2, 0.2]", "changes the predation"),
    ],
    "18-early-days": [
        ("growth_mean = fit.mean[0] - fit.mean[1]", "not their logarithms"),
        ("log_gamma_std = 0.037", "all fourteen"),
        ("log_gamma_std = fit.var[1]", "a variance"),
        ("log_gamma_std = 0.4", "the prior's"),
    ],
    "18-learning": [
        (("weights[:-1].T", "weights[:-1]"), "transpose"),
        (("analyses[:-1]", "analyses[1:]"), "its own row"),
        (("analyses - forecasts", "forecasts - analyses"), "wrong sign"),
        (("(analyses - forecasts)", "analyses"), "whole surrogate"),
        (("analyses[:-1]", "forecasts[1:]"), "each step ended"),
        ("learned_forcing = f + b", "old one is biased"),
        ("learned_forcing = f - (1 - a) * b", "wrong sign"),
    ],
}
