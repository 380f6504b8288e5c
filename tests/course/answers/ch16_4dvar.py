RIGHT = {
    "16-by-hand": "best_start, end_variance = sp.Rational(48, 24), 0.6667",
    "16-gradient": """
def cost_and_gradient(x0, xb, B, y, H, R, step, adjoint):
    x = [x0]
    for _ in y:
        x.append(step(x[-1]))
    d = np.nan_to_num(y - np.array(x[1:]) @ H.T)
    weighted, pull, lam = d @ np.linalg.inv(R), np.linalg.inv(B) @ (x0 - xb), 0
    for k in reversed(range(len(y))):
        lam = adjoint(x[k], lam - weighted[k] @ H)
    return [(np.sum(d * weighted) + pull @ (x0 - xb)) / 2, list(pull + lam)]
""",
    "16-valley": """
curvature = (R * (1 - M**-2) + B * (M ** (2 * T) - 1)) / (B * R * (1 - M**-2))
width_factor = sp.sqrt(M**-2)
""",
    "16-cycling": """
def cycle_windows(xb, y, length, step, analyse):
    states = [xb]
    for k in range(len(y)):
        x = states[-1] if k % length else analyse(states[-1], y[k : k + length])
        states.append(step(x))
    return states[1:]
""",
    "16-blame": """
e, a, b, c = unknowns = sp.symbols("e a b c")
misfit = d - M**3 * e - M**2 * a - M * b - c
J = e**2 / B + (a**2 + b**2 + c**2) / Q + misfit**2 / R
best = sp.solve([J.diff(v) for v in unknowns], unknowns)
start_increment, first_error = best[e], best[a]
""",
    "16-remedies": "north, east, south = '(c)', 'D', 'a.'",
    "16-error-bars": """
def run(x):
    return da.variational.var4d_cost(model, y).trajectory(x)
x, h = da.var4d(model, y, incremental=False).initial[0], 1e-5 * np.eye(3)
slopes = (run(x + h) - run(x - h)) / 2e-5
P = np.linalg.inv(np.eye(3) / 9 + slopes[..., 0] @ slopes[..., 0].T)
last = slopes[:, -1, 2]
std_at_start, std_at_end = (float(f"{v**0.5:.4g}") for v in (P[2, 2], last @ P @ last))
""",
    "16-bias": """
def start_and_bias(xb, eta_b, B, Q, M, H, R, y):
    I, Z = np.eye(len(xb)), 0 * B
    prior = da.Gaussian(np.r_[xb, eta_b], np.block([[B, Z], [Z, Q]]))
    model = da.StateSpaceModel(np.block([[M, I], [Z, I]]), np.c_[H, 0 * H], 0, R, prior)
    return np.split(da.var4d(model, y).initial[0], 2)
""",
}

WRONG = {
    "16-by-hand": [
        ("best_start = 8", "analysis of x₂"),
        ("best_start = 2.2", "leaves out the background"),
        ("best_start = 2.185", "has 1/B"),
        ("end_variance = 1 / 24", "variance of x₀"),
        ("end_variance = 1 / 6", "Square the factor"),
    ],
    "16-gradient": [
        (("lam - pull", "lam + pull"), "adds the misfits"),
        (("(before, H.T", "(x, H.T"), "after the step"),
        (("background + lam", "lam"), "lacks the background"),
        (("return J,", "return 2 * J,"), "factor ½"),
        (("np.isnan(row).all()", "False"), "with a row of NaN"),
        (("adjoint(state, lam - pull)", "adjoint(state, lam) - pull"), "then cross"),
        (
            """
def cost_and_gradient(x0, xb, B, y, H, R, step, adjoint):
    def cost(x):
        total = (x - xb) @ np.linalg.inv(B) @ (x - xb)
        for row in y:
            x = step(x)
            if not np.isnan(row[0]):
                total += (row - H @ x) @ np.linalg.inv(R) @ (row - H @ x)
        return total / 2
    return [cost(x0), [(cost(x0 + h) - cost(x0 - h)) / 2e-6 for h in 1e-6 * np.eye(len(x0))]]
""",
            "sweep back once",
        ),
        (("x0 - xb)\n", "x0 - da.Gaussian(xb, B).mean)\n"), "rules out"),
    ],
    "16-valley": [
        (("1 / B + ", ""), "background's share"),
        (("+ M**2 * (", "+ ("), "first observation is at step 1"),
        ("curvature = 1 / B + M ** (2 * T) / R", "last observation only"),
        ("k = sp.Symbol('k'); curvature = 1 / B + sp.Sum(M ** (2 * k), (k, 1, T)) / R", "a sum"),
        ("width_factor = 1 / M**2", "square root"),
    ],
    "16-cycling": [
        (
            (
                "x = step(x)\n            states.append(x)",
                "states.append(x)\n            x = step(x)",
            ),
            "one step early",
        ),
        (("xb = x\n", "for _ in rows: xb = step(xb)\n"), "forgets the earlier windows"),
        (("xb = x\n", "xb = step(x)\n"), "last state of the analysis"),
    ],
    "16-blame": [
        ("start_increment = start_increment.subs(Q, 0)", "strong constraint's"),
        ("start_increment = M**3 * start_increment", "carried to step 3"),
        ("first_error = Q * d / S", "is w₃"),
        ("first_error = M * first_error", "after the first"),
        ("first_error = -first_error", "wrong sign"),
    ],
    "16-remedies": [
        ("north = 'b'", "has converged"),
        ("east = 'c'", "from every start"),
        ("east = 'e'", "hide the symptom"),
        ("south = 'b'", "slope of 1"),
    ],
    "16-error-bars": [
        ("std_at_end = std_at_end**2", "is a variance"),
        (("da.var4d(model, y).initial[0]", "prior.mean"), "about the background"),
        (("std_at_start = np.sqrt(P", "std_at_start = 1 / np.sqrt(np.linalg.inv(P)"), "one entry"),
        (("M_k @ P @ M_k.T", "M_k.T @ P @ M_k"), "M′ P M′ᵀ"),
    ],
    "16-bias": [
        (("np.r_[xb, eta_b]", "np.r_[xb, 0 * eta_b]"), "to be zero"),
        (("[0 * Q, Q]", "[0 * Q, Q / len(y)]"), "appears once"),
        (("z[:n], z[n:]", "z[n:], z[:n]"), "x₀ first"),
        (
            ("M @ E + np.eye(n, 2 * n, k=n)", "M @ (E + np.eye(n, 2 * n, k=n))"),
            "then adds the bias",
        ),
    ],
}
