RIGHT = {
    "07-direct": """
def direct_update(x, P, i, y, r):
    k = P[i] / (P[i, i] + r)
    Pa = P - k[:, None] * P[i]
    for j in range(len(x)):
        Pa[i, j] = Pa[j, i] = r * k[j]
    return list(x + k * (y - x[i])), Pa.tolist()
""",
    "07-vanishing": "double_exponent, single_exponent = 53.0, np.int8(24)",
    "07-fatal-gain": "fatal_error, true_variance = (P + r) / P - 1, sp.sqrt(r**2)",
    "07-serial": ("A @ P @ A.T + r[j] * np.outer(K, K)", "A @ P"),
    "07-whiten": """
def whiten(y, H, R):
    w, V = np.linalg.eigh(R)
    return (V / w**0.5).T @ y, (V / w**0.5).T @ H
""",
    "07-operations": "operations_as_written, operations_in_two_corrections = 4.02e9, 6e7",
    "07-information-forecast": (
        "np.linalg.solve(dilution, A)",
        "A - A @ Q @ np.linalg.inv(dilution) @ A",
    ),
    "07-scalar-root": [
        ("s + np.sqrt(r * s)", "s - np.sqrt(r * s)"),
        (
            "return L - np.outer(L @ f, f) / (s + np.sqrt(r * s))",
            "return (np.outer(L @ f, f) / (s + np.sqrt(r * s)) - L)[:, ::-1].tolist()",
        ),
    ],
}

WRONG = {
    "07-direct": [
        (("Pa[i, :] = Pa[:, i] = c * r / s", ""), "column i of your covariance"),
        (("Pa[i, :] = Pa[:, i]", "Pa[:, i]"), "row i of your covariance"),
        (("(y - x[i])", "y"), "lacks the innovation"),
        (
            ("P - np.outer(c, c) / s", "(np.eye(len(x)) - np.outer(c / s, np.eye(len(x))[i])) @ P"),
            "n³ operations",
        ),
    ],
    "07-vanishing": [
        ("double_exponent = 52", "one too few"),
        ("double_exponent = first_zero(int)", "integers exactly"),
        ("single_exponent = 53", "float32"),
    ],
    "07-fatal-gain": [
        ("fatal_error = (P + r) / P", "whole factor"),
        ("true_variance = 1 / (1 / P + 1 / r)", "optimal gain"),
    ],
    "07-serial": [
        (("A @ P @ A.T + r[j] * np.outer(K, K)", "P"), "forecast covariance for every"),
        (("y[j] - h @ x", "h @ x - y[j]"), "complete analysis"),
        (
            """
def serial_analysis(x, P, y, H, r):
    import dalib
    belief = dalib.blue(dalib.Gaussian(x, P), y, H, r)
    return belief.mean, belief.cov
""",
            "rules out",
        ),
    ],
    "07-whiten": [
        (("cholesky(R)", "cholesky(R).T"), "transposed factor"),
        (("np.linalg.cholesky(R)", "R"), "division by R"),
        (("np.linalg.solve(L, y)", "y"), "same matrix"),
    ],
    "07-operations": [
        ("operations_as_written = 4e9", "leaves out"),
        ("operations_in_two_corrections = 8e7", "already known"),
    ],
    "07-information-forecast": [
        (("A @ Q", "Q @ A"), "do not commute"),
        (("np.linalg.solve(dilution, back.T @ eta)", "back.T @ eta"), "not diluted"),
        (
            ("back.T @ Lambda @ back", "np.linalg.inv(M @ np.linalg.inv(Lambda) @ M.T)"),
            "singular Λ",
        ),
        *[
            (
                f"""
def information_forecast(Lambda, eta, M, Q):
    P = np.linalg.inv(Lambda + {small} * np.eye(len(eta)))
    forecast = np.linalg.inv(M @ P @ M.T + Q)
    return forecast, forecast @ M @ P @ eta
""",
                "nothing to",
            )
            for small in ("1e-9", "1e-12", "1e-9 * (np.trace(Lambda) or 1)")
        ],
        (("+ A @ Q", "+ A @ (Q + 1e-12 * np.eye(len(Q)))"), "add nothing"),
    ],
    "07-scalar-root": [
        (("(s + np.sqrt(r * s))", "s"), "gain twice"),
        (("np.sqrt(r * s)", "np.sqrt((s - f @ f) * s)"), "get r back"),
        (("np.outer(L @ f, f)", "L @ np.outer(f, f)"), "n³ operations"),
        (
            """
from scipy.linalg import qr
def root_update(L, h, r):
    array = np.block([[np.sqrt(r), h @ L], [np.zeros((len(h), 1)), L]])
    return qr(array.T)[1].T[1:, 1:]
""",
            "Factorise nothing",
        ),
        (
            """
def root_update(L, h, r):
    array = np.block([[np.sqrt(r), h @ L], [np.zeros((len(h), 1)), L]])
    return np.linalg.qr(array.T, mode="r").T[1:, 1:]
""",
            "n³ operations",
        ),
        (
            """
def root_update(L, h, r):
    P = L @ L.T
    w, V = np.linalg.eigh(P - np.outer(P @ h, P @ h) / (h @ P @ h + r))
    return V * np.sqrt(np.abs(w))
""",
            "drowned in round-off",
        ),
    ],
}
