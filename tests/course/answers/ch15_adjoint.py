DIFFERENCES = """
def parameter_gradient(r, s, x0, y):
    def cost(r, s):
        x, total = x0, 0
        for count in y:
            x = x * np.exp(r - s * x)
            total += (count - x) ** 2 / 2
        return total
    h = {h}
    return np.array([cost(r + h, s) - cost(r - h, s), cost(r, s + h) - cost(r, s - h)]) / (2 * h)
"""

RIGHT = {
    "15-by-hand": "lambda_1, lambda_0 = sp.Integer(9), 36.0",
    "15-control-gradient": """
def control_gradient(u, x0, M, G, H, U, R, y):
    x, lam = [x0], [0 * x0]
    for row in u:
        x.append(M @ x[-1] + G @ row)
    for g in ((np.array(x[1:]) @ H.T - y) @ np.linalg.inv(R) @ H)[::-1]:
        lam.append(lam[-1] @ M + g)
    return (u @ np.linalg.inv(U) + np.array(lam[:0:-1]) @ G).tolist()
""",
    "15-interpolation": """
def interpolation_adjoint(dy, left, w, n):
    return np.bincount(left, (1 - w) * dy, n) + np.bincount(left + 1, w * dy, n)
""",
    "15-midpoint": """
def midpoint_adjoint(f, f_adjoint, x, lam, dt):
    I = np.eye(len(x))
    first, second = (np.array([f_adjoint(z, e) for e in I]) for z in (x, x + dt * f(x) / 2))
    return (I + dt * second + dt**2 / 2 * second @ first).T @ lam
""",
    "15-diagnosis": "diagnosis, slope_error = '(C)', 3.4e-4",
    "15-gentlest": "best_push, least_cost = 12 * D * (0.5 * T - t) / T**3, 6 * (D / T) ** 2 / T",
    "15-targeting": """
x = state + 1e-6 * np.vstack([np.eye(40), -np.eye(40)])
J = da.models.lorenz96(substeps=8)(x)[:, 18:23].mean(axis=1)
terms = ((J[:40] - J[40:]) / 2e-6) ** 2 * variances
forecast_std, best_site = float(f"{terms.sum() ** 0.5:.4g}"), int(terms.argmax())
""",
    "15-parameters": """
def parameter_gradient(r, s, x0, y):
    def cost(r, s):
        x, total = x0, 0
        for count in y:
            x = x * np.exp(r - s * x)
            total += (count - x) ** 2 / 2
        return total
    return np.imag([cost(r + 1e-20j, s), cost(r, s + 1e-20j)]) / 1e-20
""",
}

WRONG = {
    "15-by-hand": [
        ("lambda_1, lambda_0 = 19, 114", "after the step"),
        ("lambda_1, lambda_0 = 6, 24", "leaves out g₁"),
        ("lambda_0 = 54", "after the step"),
    ],
    "15-control-gradient": [
        (("M.T @ lam", "M @ lam"), "its transpose"),
        (("lam - H.T", "lam + H.T"), "sign wrong"),
        (("np.linalg.solve(U, u[k]) + ", ""), "lacks the price"),
        (("np.linalg.solve(U, u[k])", "U @ u[k]"), "has its inverse"),
        (("M.T @ lam - H.T", "-H.T"), "later rows"),
        (
            """
def control_gradient(u, x0, M, G, H, U, R, y):
    def cost(v):
        x, total = x0, 0
        for a, b in zip(v, y):
            x = M @ x + G @ a
            total += a @ np.linalg.inv(U) @ a + (b - H @ x) @ np.linalg.inv(R) @ (b - H @ x)
        return total / 2
    steps = np.eye(u.size).reshape(-1, *u.shape)
    return np.reshape([(cost(u + e) - cost(u - e)) / 2 for e in steps], u.shape).tolist()
""",
            "times the work",
        ),
        (("x, weighted = x0, []", "x, weighted = da.Gaussian(x0, 1).mean, []"), "rules out"),
    ],
    "15-interpolation": [
        (("np.add.at(dx, left + 1, w * dy)", "dx[left + 1] = w * dy"), "same grid point"),
        (("np.add.at(dx, left + 1, w * dy)", "dx[left + 1] += w * dy"), "in one cell"),
        (("(1 - w) * dy", "w * dy"), "far apart"),
    ],
    "15-midpoint": [
        (("f_adjoint(z, lam)", "f_adjoint(x, lam)"), "both Jacobians at x"),
        ((" + dt / 2 * f_adjoint(x, z_bar)", ""), "through f"),
        (("lam + z_bar + ", "lam + "), "direct route from x to z"),
        (
            """
def midpoint_adjoint(f, f_adjoint, x, lam, dt):
    return lam + dt * f_adjoint(x + dt / 2 * f(x), lam + dt / 2 * f_adjoint(x, lam))
""",
            "wrong order",
        ),
        (
            """
def midpoint_adjoint(f, f_adjoint, x, lam, dt):
    def step(x):
        return x + dt * f(x + dt / 2 * f(x))
    return [lam @ (step(x + h) - step(x - h)) / 2e-5 for h in 1e-5 * np.eye(len(x))]
""",
            "not from differences",
        ),
    ],
    "15-diagnosis": [
        ("diagnosis = 'a'", "How large is round-off"),
        ("diagnosis = 'b'", "Which of the two"),
        ("slope_error = 3e-10", "h times"),
    ],
    "15-gentlest": [
        ("best_push = -best_push", "minus sign"),
        ("best_push = 3 * D * (T - t) / T**3", "does not stop"),
        ("least_cost = 2 * least_cost", "factor ½"),
    ],
    "15-targeting": [
        ("best_site = np.abs(slope).argmax()", "most sensitive"),
        ("forecast_std = shares.sum()", "is a variance"),
        (("22)) / 5", "22)) / 1"), "their mean"),
        ((".initial", ".multipliers[0]"), "row 0"),
    ],
    "15-parameters": [
        (("x[k] - y[k - 1]", "y[k - 1] - x[k]"), "wrong sign"),
        (("lam += ", "lam = "), "Carry λ back"),
        (("(1 - s * x[k - 1]) * ", ""), "as a constant"),
        *((DIFFERENCES.format(h=h), "finite differences fail") for h in (1e-6, 1e-7, 1e-8, 1e-9)),
    ],
}
