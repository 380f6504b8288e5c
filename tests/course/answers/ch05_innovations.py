RIGHT = {
    "05-nis-by-hand": "first_nis, overall_ratio = sp.Rational(28, 3), 4.111",
    "05-ljung-box": """
def whiteness_test(z, lags):
    import pandas as pd
    z = pd.Series(z).dropna()
    m, products = len(z), np.correlate(z - z.mean(), z - z.mean(), "full")[len(z) - 1 :]
    rho = products / products[0]
    total = m * (m + 2) * sum(rho[j] ** 2 / (m - j) for j in range(1, lags + 1))
    return np.array([total, 1 - stats.chi2(lags).cdf(total)])
""",
    "05-nis-bug": """
def nis_ratio(y, forecasts, analyses, H, S):
    squares = []
    for d, cov in zip(y - forecasts @ H.T, S):
        if (keep := np.isfinite(d)).any():
            squares.extend(np.linalg.solve(np.linalg.cholesky(cov[keep][:, keep]), d[keep]) ** 2)
    return np.mean(squares)
""",
    "05-fixed-gain": """
innovation_variance = (q + 2 * g * r) / (1 - (1 - g) ** 2)
lag_one_correlation = ((1 - g) * q - g**2 * r) / (q + 2 * g * r)
""",
    "05-two-wrongs": """
columns = [
    da.diagnostics.lagged_covariance(da.models.random_walk(Q=Q, R=1 - Q), 0.25, 1).ravel()
    for Q in (1, 0)
]
diagnosis, (true_Q, true_R) = "D", np.linalg.solve(np.transpose(columns), [16, 0.25 * 16])
""",
    "05-orthogonality": """
def estimate_error_moments(P0, M, H, Q, R, gains):
    I, O = np.eye(len(M)), 0 * M
    joint, moments = np.block([[O, O], [O, P0]]), []  # of the estimate and the truth
    for K in gains:
        F, G = np.block([[M - K @ H @ M, K @ H @ M], [O, M]]), np.vstack([K @ H, I])
        joint = F @ joint @ F.T + G @ Q @ G.T + np.block([[K @ R @ K.T, O], [O, O]])
        moments.append(np.hstack([I, O]) @ joint @ np.vstack([I, -I]))
    return moments
""",
    "05-two-gauges": """
recovered_R = 5
for _ in range(5):
    run = da.kalman_filter(assumed.replace(R=recovered_R), readings)
    R = np.nanmean((readings - run.mean)[:, :, None] * run.innovation[:, None, :], axis=0)
    recovered_R = (R + R.T) / 2
recovered_R, original_ratio = recovered_R.round(3).tolist(), round(original_ratio, 3)
""",
    "05-nees-memory": "memory_factor, false_alarm_rate = 2 / (g * (2 - g)) - 1, 0.525",
}

WRONG = {
    "05-nis-by-hand": [
        ("first_nis = 4 / 3", "diagonal of S"),
        ("overall_ratio = 37 / 12", "silent sensor as a degree"),
        ("overall_ratio = 23 / 6", "averages two ratios"),
        ("overall_ratio = 64 / 9", "before you invert"),
    ],
    "05-ljung-box": [
        (("z - z.mean()", "z"), "keeps the mean"),
        (("m * (m + 2) * np.sum(rho**2 / (m - j))", "m * np.sum(rho**2)"), "every lag by m"),
        (("z[~np.isnan(z)]", "np.nan_to_num(z)"), "Close them up"),
        (("arange(1, lags + 1)", "arange(1, lags)"), "one lag short"),
        (("chi2.sf", "chi2.cdf"), "lower tail"),
        (("statistic, lags)", "statistic, lags + 1)"), "degree of freedom"),
        (
            """
def whiteness_test(z, lags):
    from statsmodels.stats.diagnostic import acorr_ljungbox
    return list(acorr_ljungbox(z[np.isfinite(z)], lags=[lags]).iloc[0])
""",
            "from statsmodels, which the exercise rules out",
        ),
        (
            """
def whiteness_test(z, lags):
    run = da.Estimate(mean=np.zeros((len(z), 1)), innovation=z[:, None])
    test = da.diagnostics.ljung_box(run, lags)
    return test.statistic, test.p_value
""",
            "from dalib, which the exercise rules out",
        ),
    ],
    "05-nis-bug": [
        (("forecasts[k]", "analyses[k]"), "right divisor"),
        (("np.isfinite(y).sum()", "y.size"), "right total"),
        (("np.isfinite(y).sum()", "len(y)"), "average over steps"),
        (
            """
def nis_ratio(y, forecasts, analyses, H, S):
    run = da.Estimate(mean=analyses, innovation=y - forecasts @ H.T, innovation_cov=S)
    return da.diagnostics.nis(run).ratio
""",
            "rules out",
        ),
    ],
    "05-fixed-gain": [
        (("(1 - g) ** 2 * P + g**2 * r", "(1 - g) * P"), "short form"),
        ("innovation_variance = steady", "forecast error"),
        ("lag_one_correlation *= innovation_variance", "is a covariance"),
        ("lag_one_correlation *= -1", "wrong sign"),
    ],
    "05-two-wrongs": [
        ("diagnosis = 'b'", "NIS ratio"),
        ("true_Q = 4", "to be optimal"),
        ("true_R = 12", "what share"),
    ],
    "05-orthogonality": [
        (("append(Z)", "append(0 * Z)"), "needs the Kalman gains"),
        (("append(Z)", "append(Z.T)"), "transposed"),
        (("Z @ A.T + ", ""), "first step is right"),
        (("A @ P @ A.T + K @ R @ K.T", "A @ P"), "first step is right"),
        (("np.zeros_like(P0)", "P0"), "Start from"),
    ],
    "05-two-gauges": [
        (("range(5)", "range(1)"), "first round's"),
        ("recovered_R = [[6, 4], [4, 8]]", "true R"),
        (("R=recovered_R", "R=recovered_R.diagonal()"), "whole matrix"),
        ("recovered_R = recovered_R.round(1)", "more digits"),
        ("original_ratio = 2 * original_ratio", "number of readings"),
    ],
    "05-nees-memory": [
        ("memory_factor = (2 - g) / g", "their squares"),
        ("memory_factor = 1 / (g * (2 - g))", "both ways"),
        ("false_alarm_rate /= 2", "one tail"),
        ("false_alarm_rate = 0.5", "three significant digits"),
        ("false_alarm_rate = 0.53", "more digits"),
    ],
}
