RIGHT = {
    "14-by-hand": "first_step, least_cost = (2.286, sp.Rational(16, 7)), 3.0",
    "14-gradient": """
def cost_and_gradient(x, xb, B, y, H, jacobian, R):
    Bi, Ri, e, r = np.linalg.inv(B), np.linalg.inv(R), x - xb, H(x) - y
    return [0.5 * e @ Bi @ e + 0.5 * r @ Ri @ r, list(e @ Bi + r @ Ri @ jacobian(x))]
""",
    "14-conjugate-gradients": ("(new @ new) / (g @ g)", "(new @ image) / (s @ image)"),
    "14-outer-loops": (
        "xi + np.linalg.solve(np.eye(len(xi)) + Y.T @ Y, Y.T @ d - xi)",
        "Y.T @ np.linalg.solve(np.eye(len(d)) + Y @ Y.T, d + Y @ xi)",
    ),
    "14-conditioning": [
        """
ends = [1 / abs(1 + sign * rho) + 1 / r for sign in (1, -1)]
kappa_x, kappa_v = sp.Max(*ends) / sp.Min(*ends), (r + 1 + rho) / abs(r + 1 - rho)
""",
        """
rho, r = sp.symbols("rho r")
kappa_v = 1 + 2 * rho / (1 + r - rho)
kappa_x, worse_when = (1 + rho) / (1 - rho) / kappa_v, "B"
""",
    ],
    "14-square-root": [
        ("return std * ", "return (std + 0j) * "),
        """
def apply_root(c, std, v):
    waves = np.sqrt(np.abs(np.fft.fft(c))) * np.fft.fft(v[::-1])
    return -std * np.fft.ifft(waves).real
""",
    ],
    "14-tuning": "tuned_variance = float(f'{tuned_variance:.3g}')",
    "14-huber": """
def robust_analysis(xb, L, y, H, std, c):
    from scipy.special import huber
    def cost(v):
        return v @ v / 2 + huber(c, (y - H @ (xb + L @ v)) / std).sum()
    return xb + L @ optimize.minimize(cost, np.zeros(L.shape[1])).x
""",
}

WRONG = {
    "14-by-hand": [
        ("first_step = [1, 4]", "minimum itself"),
        ("first_step = [4 / 3, 4 / 3]", "its inverse belongs"),
        ("least_cost = 6", "factor ½"),
        ("least_cost = 30 / 7", "after the first step"),
    ],
    "14-gradient": [
        (("pull - jacobian", "pull + jacobian"), "adds the observation term"),
        (("jacobian(x).T", "jacobian(xb).T"), "at the background"),
        (("y - H(x)", "y - jacobian(x) @ x"), "Use H itself"),
        ((") / 2,", "),"), "factor ½"),
        (
            """
def cost_and_gradient(x, xb, B, y, H, jacobian, R):
    model = da.StateSpaceModel(1, da.Operator(H, jacobian=jacobian), 0, R, da.Gaussian(xb, B))
    return da.variational.var3d_cost(model, model.prior, y).value_and_gradient(x)
""",
            "rules out",
        ),
    ],
    "14-conjugate-gradients": [
        ((" + (new @ new) / (g @ g) * s", ""), "steepest descent"),
        (("(new @ new) / (g @ g)", "(g @ g) / (new @ new)"), "new squared gradient"),
        (("a * image", "a * product(s)"), "called `product` 4 times"),
        (("return xi", "return -xi"), "wrong sign"),
        (
            """
def conjugate_gradients(product, g, steps):
    from scipy.sparse.linalg import LinearOperator, cg
    return cg(LinearOperator((len(g),) * 2, product, dtype=float), -g, maxiter=steps)[0]
""",
            "rules out",
        ),
    ],
    "14-outer-loops": [
        (("Y.T @ d - xi", "Y.T @ d"), "forgets the background"),
        (("jacobian(x) @", "jacobian(xb) @"), "first linearisation"),
        (("Y.T @ d - xi", "Y.T @ d + xi"), "Each loop solves"),
    ],
    "14-conditioning": [
        ("kappa_x = 1 / kappa_x", "upside down"),
        ("kappa_v = (1 + rho) / (1 - rho)", "condition number of B"),
        ("worse_when = 'a'", "tend to zero"),
    ],
    "14-square-root": [
        (("np.sqrt(eigenvalues)", "eigenvalues"), "square roots"),
        ((", len(v))", ")"), "raised ValueError"),
        (("np.maximum(np.fft.rfft(c).real, 0)", "np.fft.rfft(c).real"), "negative"),
        (("return std * ", "return (std + 1e-6j) * "), "real part"),
        (
            """
def apply_root(c, std, v):
    i = np.arange(len(c))
    values, vectors = np.linalg.eigh(c[i[:, None] - i])
    return std * (vectors @ (np.sqrt(np.maximum(values, 0)) * v))
""",
            "n × n array",
        ),
        (
            (
                "std * np.fft.irfft(np.sqrt(eigenvalues) * np.fft.rfft(v)",
                "np.fft.irfft(np.sqrt(eigenvalues) * np.fft.rfft(std * v)",
            ),
            "scale before you smooth",
        ),
    ],
    "14-tuning": [
        (("2 * analysis", "analysis"), "It is 2J"),
        (("[-1] - 100", "[-1] - 300"), "Count the observations"),
        ("tuned_variance = tuned_variance**0.5", "standard deviation"),
    ],
    "14-huber": [
        (("np.clip(misfit, -c, c)", "misfit"), "is the BLUE"),
        (
            (
                "misfit = d - Y @ xi\n        pull = np.clip(misfit, -c, c)",
                "pull = misfit = np.clip(d, -c, c) - Y @ xi",
            ),
            "clips the innovations",
        ),
        (("xb + L @ best.x", "L @ best.x"), "is the increment"),
        (("np.clip(misfit, -c, c)", "np.clip(misfit, -c / std, c / std)"), "over `std`"),
        (("L @ best.x", "L @ Y.T @ np.clip(d, -c, c)"), "misfit of the analysis"),
        (("L @ best.x", "L @ best.x * 1.003"), "tolerance"),
        (
            """
def robust_analysis(xb, L, y, H, std, c):
    Y, d = H @ L / std[:, None], (y - H @ xb) / std
    weighted = Y.T * np.clip(d, -c, c) / d
    return xb + L @ np.linalg.solve(np.eye(L.shape[1]) + weighted @ Y, weighted @ d)
""",
            "once, at the background",
        ),
    ],
}
