DIFFERENCES = """
def midpoint_tangent(x, u, f, df, dt, steps):
    def run(x):
        for _ in range(steps):
            x = x + dt * f(x + dt / 2 * f(x))
        return x

    return (run(x + 1e-5 * u) - run(x - 1e-5 * u)) / 2e-5
"""

BY_DALIB = """
def extended_cycle(x, P, y, M, dM, H, dH, Q, R):
    M, H = da.Operator(M, jacobian=dM), da.Operator(H, jacobian=dH)
    last = da.extended_kalman_filter(da.StateSpaceModel(M, H, Q, R, da.Gaussian(x, P)), [y]).final
    return last.mean, last.cov

def iterated_analysis(xf, Pf, y, H, dH, R, passes):
    model = da.StateSpaceModel(1, da.Operator(H, jacobian=dH), 0, R, da.Gaussian(xf, Pf))
    last = da.extended_analysis(model, model.prior, y, iterations=passes)
    return last.mean, last.cov
"""

RIGHT = {
    "09-by-hand": "analysis_mean, analysis_variance = sp.Rational(8, 3), 0.2222",
    "09-euler": """
euler_jacobian = [[1, dt], [-dt * g * sp.sin(theta + sp.pi / 2), 1]]
determinant_factor = 1 + 2 * g * dt**2 + g**2 * dt**4
""",
    "09-cycle": """
def extended_cycle(x, P, y, M, dM, H, dH, Q, R):
    W = dH(M(x)).T @ np.linalg.inv(R)
    P = np.linalg.inv(np.linalg.inv(dM(x) @ P @ dM(x).T + Q) + W @ dH(M(x)))
    return list(M(x) + P @ W @ (y - H(M(x)))), P
""",
    "09-dead-reckoning": """
mean, half = (q1 + ell**2 * q2) / 2, (q1 - ell**2 * q2) / 2
c, s = sp.cos(2 * phi), sp.sin(2 * phi)
added_covariance = [[mean + half * c, half * s], [half * s, mean - half * c]]
""",
    "09-iterated": """
def iterated_analysis(xf, Pf, y, H, dH, R, passes):
    x, B = xf.copy(), np.linalg.inv(Pf)
    for _ in range(passes):
        W = dH(x).T @ np.linalg.inv(R)
        P = np.linalg.inv(B + W @ dH(x))
        x -= P @ (B @ (x - xf) - W @ (y - H(x)))
    return x, P
""",
    "09-tangent": """
def midpoint_tangent(x, u, f, df, dt, steps):
    def both(z):
        return np.array([f(z[0]), df(*z)])

    z = np.array([x, u])
    for _ in range(steps):
        z += dt * both(z + dt / 2 * both(z))
    return z[1]
""",
    "09-low-rank": """
def low_rank_analysis(X, Y, d, R):
    G = Y.T @ np.linalg.inv(Y @ Y.T + R)
    w, V = np.linalg.eigh(np.eye(len(G)) - G @ Y)
    return X @ G @ d, -X @ V * np.sqrt(w)
""",
    "09-bank": [
        "final_angle %= 2 * np.pi",
        "final_angle = round(final_angle % -(2 * np.pi), 4)",
        """
believe = "(B)"
final_angle = float(f"{final_angle:.4g}")
nis_ratio = np.mean(best.innovation**2 / best.innovation_var)
""",
    ],
}

WRONG = {
    "09-by-hand": [
        ("analysis_mean = 2 + 3 * 20 / 84", "M′ at the forecast"),
        ("analysis_mean = 2 - 2 / 9", "needs H itself"),
        ("analysis_variance = 2 / 3", "H′ at the old analysis"),
    ],
    "09-euler": [
        ("euler_jacobian = euler_jacobian.T", "transposed"),
        ("determinant_factor = 1 + g * dt**2", "two factors"),
        ("determinant_factor = 1", "lecture's step"),
        ("determinant_factor = euler_jacobian.det() ** 2", "still depends"),
    ],
    "09-cycle": [
        (("M(x), dM(x)", "M(x), dM(M(x))"), "M′ at the forecast"),
        ((", dH(xf)", ", dH(x)"), "H′ at the old analysis"),
        (("y - H(xf)", "y - dH(xf) @ xf"), "needs H itself"),
        (("= M(x),", "= dM(x) @ x,"), "through M itself"),
        ((" + K @ R @ K.T", ""), "covariance is not right"),
        (BY_DALIB, "rules out"),
    ],
    "09-dead-reckoning": [
        ("added_covariance += sp.diag(q1, q2)", "adds Q as well"),
        ("added_covariance = M_w.T * sp.diag(q1, q2) * M_w", "wrong side"),
        ((".subs({w1: 0, w2: 0})", ""), "contains w1, w2"),
    ],
    "09-iterated": [
        ((" + Hj @ (x - xf)", ""), "alone"),
        (("x = xf + K", "x = x + K"), "start again"),
        (("Pf - K @ Hj @ Pf", "Pf"), "still the forecast's"),
        (BY_DALIB, "rules out"),
    ],
    "09-tangent": [
        (("df(z, dz)", "df(x, dz)"), "Where is f evaluated"),
        (("df(z, dz)", "df(z, u)"), "perturbed too"),
        (("x + dt * f(z)", "x"), "never advances"),
        (DIFFERENCES, "never call `df`"),
        (DIFFERENCES.replace("    return (", "    df(x, u)\n    return ("), "miss the ripples"),
        (("df(z, dz)", "np.array([df(z, e) for e in np.eye(len(x))]).T @ dz"), "form a matrix"),
    ],
    "09-low-rank": [
        (("cholesky(precision)).T", "cholesky(precision))"), "wrong way round"),
        (("X @ W", "X @ np.linalg.inv(precision)"), "shrinks twice"),
        (("X @ W", "X @ Y.T @ np.linalg.cholesky(np.linalg.inv(Y @ Y.T + R))"), "removes"),
        (("X @ W", "np.hstack([X @ W, 0 * X])"), "4 columns"),
        (("X @ W", "np.eye(len(X)) @ X @ W"), "n × n matrix"),
    ],
    "09-bank": [
        ("believe = 'a'", "lost filter"),
        ("final_angle = da.extended_kalman_filter(vague, shadow).mean[-1, 0]", "is lost"),
        ("final_angle = 15.65", "highest log-likelihood"),
        ("final_angle = 15.6503 % (2 * np.pi)", "is lost"),
        ("final_angle += 200 * np.pi", "not right"),
        ("final_angle = bank[0].mean[-1, 0]", "second highest"),
        ("nis_ratio *= 500", "Divide by"),
    ],
}
