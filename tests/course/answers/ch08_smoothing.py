RIGHT = {
    "08-by-hand": "smoothed_mean, smoothed_variance = sp.Rational(32, 13), 0.7692",
    "08-backward-pass": """
def smooth_backwards(xa, Pa, xf, Pf, M):
    for k in range(len(xa) - 1, 0, -1):
        G = Pa[k - 1] @ M[k].T @ np.linalg.inv(Pf[k])
        xa[k - 1] += G @ (xa[k] - xf[k])
        Pa[k - 1] += G @ Pa[k] @ G.T - G @ M[k] @ Pa[k - 1]
    return list(xa), list(Pa)
""",
    "08-bridge": """
bridge_variance = 1 / (1 / (k * q) + 1 / ((T - k) * q))
bridge_mean = bridge_variance * (a / (k * q) + b / ((T - k) * q))
""",
    "08-hindsight": "hindsight_limit, steady_smoothed_variance = 'C', 1 / (1 / P + 1 / (P + q))",
    "08-least-squares": [
        ("n), hessian", "n), __import__('scipy.sparse').sparse.csr_array(hessian)"),
        ("n), hessian", "n).tolist(), __import__('scipy.sparse').sparse.dia_matrix(hessian)"),
        """
def smooth_at_once(x0, P0, M, H, Q, R, y):
    from scipy.linalg import block_diag
    T, n, inv = len(y), len(x0), np.linalg.inv
    D = np.eye((T + 1) * n) - np.kron(np.eye(T + 1, k=-1), M)
    A = D.T @ inv(block_diag(P0, *[Q] * T)) @ D + block_diag(0 * Q, *[H.T @ inv(R) @ H] * T)
    return (inv(A) @ np.r_[inv(P0) @ x0, (y @ inv(R) @ H).ravel()]).reshape(-1, n), A
""",
    ],
    "08-nile-memory": """
from statsmodels.tsa.statespace.sarimax import SARIMAX
peer = SARIMAX(flow / 100, exog=np.ones(100), order=(1, 0, 0), measurement_error=True)
peer = peer.fit([9, 0.8, 1, 0.5], disp=False, cov_type="approx")
persistence, persistence_error = round(peer.params[1], 3), round(peer.bse[1], 2)
""",
    "08-em-update": """
def update_R(y, xs, Ps, H):
    rows = [k for k in range(len(y)) if np.isfinite(y[k, 0])]
    terms = [np.outer(y[k] - H @ xs[k], y[k] - H @ xs[k]) + H @ Ps[k] @ H.T for k in rows]
    return sum(terms) / len(terms)
""",
    "08-sample-paths": ("np.linalg.cholesky(P_rem)", "-np.linalg.cholesky(P_rem)[:, ::-1]"),
}

WRONG = {
    "08-by-hand": [
        ("smoothed_mean = 54 / 13", "belongs to step 2"),
        ("smoothed_mean = 42 / 13", "leaves M out"),
        ("smoothed_mean = 4 + 0.4 * (54 / 13 - 4)", "against the forecast"),
        ("smoothed_variance = 0.4", "known exactly"),
    ],
    "08-backward-pass": [
        (("M[k + 1]", "M[k]"), "Which matrix"),
        (("M[k + 1]", "M[k + 1].T"), "lacks the transpose"),
        (("reversed(range(len(xa) - 1))", "range(len(xa) - 1)"), "one step ahead"),
        (("Ps[k + 1] - Pf[k + 1]", "Pf[k + 1] - Ps[k + 1]"), "No variance may grow"),
        (("range(len(xa) - 1)", "range(1, len(xa) - 1)"), "row 0 unsmoothed"),
        (("return xs, Ps", "return xs, Pa"), "still the filter's"),
        (
            """
def smooth_backwards(xa, Pa, xf, Pf, M):
    from dalib.kalman.smoothing.rts import rts_step
    for k in reversed(range(len(xa) - 1)):
        G = Pa[k] @ M[k + 1].T @ np.linalg.inv(Pf[k + 1])
        xa[k], Pa[k] = rts_step(xa[k], Pa[k], G, xf[k + 1], Pf[k + 1], xa[k + 1], Pa[k + 1])
    return xa, Pa
""",
            "rules out",
        ),
    ],
    "08-bridge": [
        ("bridge_mean = b + (a - b) * k / T", "from b to a"),
        ("bridge_variance = k * q", "is the filter's"),
        ("bridge_variance = q * k * (T - k)", "independent estimates"),
    ],
    "08-hindsight": [
        ("hindsight_limit = 'd'", "just as noisy"),
        ("steady_smoothed_variance = P * q / (P + q)", "known exactly"),
        ("steady_smoothed_variance = P - q * (P / (P + q)) ** 2", "only one step"),
        ("steady_smoothed_variance = P / 2", "fixed point"),
    ],
    "08-least-squares": [
        (("n), hessian", "n), 2 * hessian"), "that of 2J"),
        (("n), hessian", "n)[1:], hessian"), "lacks x₀"),
        (("pick[0], x0", "pick[0], 0 * x0"), "ignores the prior mean"),
        (("M @ pick", "M.T @ pick"), "four blocks"),
        (
            (
                "    return np.linalg.solve(hessian, right).reshape(-1, n), hessian",
                """
    run = da.rts_smoother(da.StateSpaceModel(M, H, Q, R, da.Gaussian(x0, P0)), y)
    first = x0 + P0 @ M.T @ np.linalg.solve(run.forecast_cov[0], run.mean[0] - M @ x0)
    return np.vstack([first, run.mean]), hessian
""",
            ),
            "rules out",
        ),
    ],
    "08-nile-memory": [
        ("persistence = np.corrcoef(flow[1:], flow[:-1])[0, 1]", "weather dilutes"),
        ("persistence_error = fit.cov[0, 0]", "is a variance"),
        ("persistence_error = np.linalg.inv(fit.cov)[0, 0] ** -0.5", "unknown too"),
        ("persistence = 0.9", "three significant digits"),
        ("persistence_error = 0.1", "two significant digits"),
    ],
    "08-em-update": [
        ((" + H @ Ps[seen].mean(axis=0) @ H.T", ""), "as the truth"),
        (("Ps[seen]", "Ps"), "covariances of the missing rows"),
        (("len(v) + H @ Ps[seen].mean(axis=0)", "7 + H @ Ps[seen].sum(0) / 7"), "counts the"),
        (("len(v) + H @ Ps[seen]", "len(y) + H @ Ps"), "error of zero"),
    ],
    "08-sample-paths": [
        (("@ z[-1]", "@ (0 * z[-1])"), "drawn too"),
        (("cholesky(Pa[-1])", "cholesky(Pa[-1]).T"), "last Pᵃ"),
        (("cholesky(P_rem)", "cholesky(Pa[k])"), "What is left"),
        (("cholesky(P_rem)", "cholesky(P_rem).T"), "What is left"),
        ("sample_path = lambda xa, Pa, xf, Pf, M, z: xa + z", "is the filter's"),
        (
            ("np.linalg.cholesky(P_rem)", "np.linalg.cholesky(da.Gaussian(x[k + 1], P_rem).cov)"),
            "rules out",
        ),
        (
            """
def sample_path(xa, Pa, xf, Pf, M, z):
    xs, Ps = smooth_backwards(xa, Pa, xf, Pf, [M] * len(xa))
    return xs + np.einsum("kij,kj->ki", np.linalg.cholesky(Ps), z)
""",
            "times independent",
        ),
    ],
}
