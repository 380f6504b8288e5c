RIGHT = {
    "03-by-hand": "parcel_masses, parcel_covariance = (sp.Rational(9, 2), 8.5), -sp.S.Half",
    "03-analysis": """
def blue_analysis(x, P, y, H, R):
    P = np.linalg.solve(np.eye(len(x)) + P @ H.T @ np.linalg.inv(R) @ H, P)
    K = P @ H.T @ np.linalg.inv(R)
    return [list(x + K @ (y - H @ x)), P, K]
""",
    # Averages the errors of actual analyses, over points with the right means and covariances.
    "03-biased-noise": """
bias_choice = "(C)"
def error_moments(x, P, H, R, K, b):
    n, m = len(x), len(x) + len(b)
    white = np.sqrt(m) * np.vstack([np.eye(m), -np.eye(m)])
    truth = x + white[:, :n] @ np.linalg.cholesky(P).T
    y = truth @ H.T + b + white[:, n:] @ np.linalg.cholesky(R).T
    errors = x + (y - H @ x) @ K.T - truth
    return errors.mean(axis=0), errors.T @ errors / len(errors)
""",
    "03-correlated-errors": """
P, R, c = sp.symbols("P R c")
correlated_weight = 1 / (1 + (R - c) / (P - c))
correlated_variance = P - correlated_weight * (P - c)
""",
    "03-radiometer": """
def analyse_irradiance(x, P, y, H_I, R):
    def h(T):
        return sigma * (H_I @ T) ** 4
    H = np.transpose([h(x + 1e-20j * e).imag * 1e20 for e in np.eye(len(x))])
    return da.blue(da.Gaussian(x, P), y - h(x) + H @ x, H, R).mean
""",
    "03-next-sample": """
def sample_benefit(P, W, r):
    after = [np.linalg.inv(np.linalg.inv(P) + np.diag(e) / r) for e in np.eye(len(P))]
    return [np.trace(W @ (P - Pa)) for Pa in after]
""",
    "03-cross-validation": """
held_out_rms = [float(f"{value:.4g}") for value in held_out_rms]
held_out_score = tuple(float(f"{value:.4g}") for value in held_out_score)
""",
    "03-unknown-mean": """
def unknown_mean_weights(S, g, s):
    u = np.ones((len(g), 1))
    z = np.linalg.solve(np.block([[S, u], [u.T, 0]]), np.r_[g, 1])
    return z[:-1], s - z @ np.r_[g, 1]
""",
}

WRONG = {
    "03-by-hand": [
        ("parcel_masses = [4.75, 9.25]", "scale has an error"),
        ("parcel_masses = [5, 8]", "both parcels alike"),
        ("parcel_covariance = 0", "ties the two errors"),
        ("parcel_covariance = 0.5", "wrong sign"),
        ("parcel_covariance = -0.4472", "is a correlation"),
    ],
    "03-analysis": [
        ((" + R", ""), "observation error enter"),
        ((" + R", " + np.diag(np.diag(R))"), "correlations in R"),
        (("@ P, K", "@ P, K.T"), "is transposed"),
        (("x + K", "K"), "is the increment"),
        (("y - H @ x", "H @ x - y"), "sign of d"),
        (("(y - H @ x)", "y"), "gain to y"),
        (("P - K @ H @ P", "P - P @ K @ H"), "wrong order"),
        (("P - K @ H @ P", "P - K @ H @ P - K @ R @ K.T"), "lacks the noise"),
        (
            (
                "P - K @ H @ P",
                "np.linalg.inv(np.linalg.inv(P) + H.T @ np.linalg.solve(R, H))",
            ),
            "with a singular P",
        ),
        (
            """
def blue_analysis(x, P, y, H, R):
    jittered = np.linalg.inv(P + 1e-10 * np.eye(len(x)))
    Pa = np.linalg.inv(jittered + H.T @ np.linalg.solve(R, H))
    K = Pa @ np.linalg.solve(R, H).T
    return x + K @ (y - H @ x), Pa, K
""",
            "fixed small number",
        ),
        (
            """
def blue_analysis(x, P, y, H, R):
    Pa = np.linalg.inv(np.linalg.pinv(P) + H.T @ np.linalg.solve(R, H))
    K = Pa @ np.linalg.solve(R, H).T
    return x + K @ (y - H @ x), Pa, K
""",
            "not known at all",
        ),
        (("P - K @ H @ P", "da.blue(da.Gaussian(x, P), y, H, R).cov"), "rules out"),
    ],
    "03-biased-noise": [
        ("bias_choice = 'a'", "mean of v"),
        ("bias_choice = 'b'", "perfect instrument"),
        ("bias_choice = 'd'", "H x contribute"),
        (("K @ b", "-K @ b"), "wrong sign"),
        (("K @ b", "K @ (b - H @ x)"), "depends on the background"),
        ((" + np.outer(bias, bias)", ""), "is the covariance"),
        (("A @ P @ A.T + K @ R @ K.T", "A @ P"), "only for the best gain"),
        (("np.outer(bias, bias)", "bias @ bias.T"), "inner product"),
    ],
    "03-correlated-errors": [
        ("correlated_weight = P / (P + R)", "Keep the cross term"),
        ("correlated_weight = (P - c / 2) / (P + R - c)", "has it twice"),
        ("correlated_weight = (P + c) / (P + R + 2 * c)", "wrong sign of c"),
        ("correlated_variance = (1 - correlated_weight) * P", "Shortcuts"),
    ],
    "03-radiometer": [
        (("sigma * spots**4", "H @ x"), "right Jacobian"),
        (("np.diag(4 * sigma * spots**3) @ H_I", "H_I * 4 * sigma * x**3"), "right innovation"),
        (("sigma * spots**4", "H_I @ (sigma * x**4)"), "converts before"),
        (("4 * sigma", "sigma"), "chain rule"),
    ],
    "03-next-sample": [
        (("P @ W @ P", "P @ P"), "ignores the weighting"),
        (("P @ W @ P", "P @ np.diag(np.diag(W)) @ P"), "diagonal of W"),
        (("P @ W @ P", "P * W * P"), "Others improve"),
        ((" + r", ""), "perfect"),
        (("return ", "return np.trace(W @ P) - "), "what remains"),
    ],
    "03-cross-validation": [
        ("held_out_rms = held_out_rms**2", "mean squares"),
        ("held_out_rms = held_out_rms.round()", "more digits"),
        ("held_out_rms = held_out_rms.round(-1)", "four digits"),
        ("held_out_score = [float(f'{value:.2g}') for value in held_out_score]", "more digits"),
        (("y[j] = np.nan", "pass"), "predict itself"),
        ((' + settings["R"]', ""), "has an error too"),
        (("np.mean(squares / variances)", "squares.sum() / sum(variances)"), "ratio of means"),
    ],
    "03-unknown-mean": [
        ((" + (1 - gain.sum()) * spread / spread.sum()", ""), "known mean. What"),
        ((" + (1 - gain.sum()) * spread / spread.sum()", " / gain.sum()"), "rescaling"),
        (("* spread / spread.sum()", "/ len(g)"), "plain average"),
        (("a @ S @ a - 2 * g @ a + s", "s - g @ gain"), "adds to the error"),
        (("a @ S @ a - 2 * g @ a + s", "s - g @ a"), "without the constraint"),
    ],
}
