RIGHT = {
    "01-by-hand": "third_innovation, third_analysis = sp.Integer(-4), [17.0]",
    "01-horizon": "days_gained, factor_for_a_week = 4.983, 25.40",
    "01-cycle": """
def nudge(advance, x0, H, K, y):
    states = [x0]
    for row in y:
        forecast, seen = advance(states[-1]), np.isfinite(row)
        states.append(forecast + K[:, seen] @ (row[seen] - H[seen] @ forecast))
    return states[1:]
""",
    "01-twin": """
def make_twin(advance, x0, R, noise):
    truth = [x0 := advance(x0) for _ in noise]
    return truth, truth + R**0.5 * noise
""",
    "01-bias": """
ef, ea = sp.symbols("ef ea")
means = sp.solve([ef - (M * ea - b), ea - (1 - K) * ef], [ef, ea])
mean_error, mean_innovation = means[ea], -means[ef]
""",
    "01-best-gain": "best_gain = (M - 1) * (M + 1) / M**2; least_variance = R - R / M**2",
    "01-tuning": """
tuning_rule = "C"
analysis_misfit = (1 - K) ** 2 * Pf + K**2 * R + R - 2 * K * R
""",
    "01-design": [
        "insertion_score = round(insertion_score, 3); designed_gain = [[0.4], [0.6], [0]]",
        "import pandas as pd; designed_gain = pd.Series([0.5, 0.5, 0], index=list('XYZ'))",
        "designed_gain = (sp.S.Half, sp.S.Half, 0)",
    ],
}

WRONG = {
    "01-by-hand": [
        ("third_innovation = 4", "wrong sign"),
        ("third_innovation, third_analysis = 6, 14.5", "skips the second forecast"),
        ("third_innovation = 11", "reading of zero"),
        ("third_innovation = -3", "before any forecast"),
        ("third_analysis = 19", "Start from the third forecast"),
    ],
    "01-horizon": [
        ("days_gained = 3.322", "counts doublings"),
        ("days_gained = 15", "How many doublings"),
        ("factor_for_a_week = 128", "every day"),
        ("factor_for_a_week = np.exp(7 / 1.5)", "grow by e"),
    ],
    "01-cycle": [
        (("observation - H @ x", "H @ x - observation"), "sign of the innovation"),
        (("(observation - H @ x)", "(observation) - H @ x"), "reading of zero"),
        (("K @ d", "K @ d * np.isfinite(observation).all()"), "drops a whole row"),
        (("x = advance(x)", "x = advance(x) if analyses else x"), "before any forecast"),
        (("np.nan_to_num", ""), "with gaps, your array of analyses holds NaN"),
        (
            """
def nudge(advance, x0, H, K, y):
    return da.nudging(da.StateSpaceModel(advance, H, 0, 1, da.Gaussian(x0, 1)), y, K).mean
""",
            "rules out",
        ),
    ],
    "01-twin": [
        (("np.sqrt(R)", "R"), "variance of its error"),
        (("y.append(x +", "y.append([x0, *truth][-2] +"), "Which state"),
        (("truth.append(x)", "truth.append(x0); x0 = x"), "starts with x0"),
    ],
    "01-bias": [
        ("mean_error = -mean_error", "estimate minus truth"),
        ("mean_error = (K - 1) * b", "after one cycle"),
        ("mean_innovation = -mean_error", "with the analysis"),
    ],
    "01-best-gain": [
        ("best_gain = 0", "settle down"),
        ("best_gain = 1 - 1 / M", "edge of the stable range"),
        ("best_gain = 1 + 1 / M", "upper edge"),
        ("least_variance *= M**2", "of the forecast"),
    ],
    "01-tuning": [
        ("tuning_rule = 'a'", "however noisy"),
        ("forecast_misfit = R - Pf", "They add"),
        ("analysis_misfit = (1 - K) ** 2 * Pf + K**2 * R + R", "has used y"),
    ],
    "01-design": [
        (("error[100:]", "error"), "spin-up"),
        (("error[100:]", "error[100:, 0]"), "X alone"),
        # The statement says that the first entry alone will not do.
        *((f"designed_gain = [{tenths / 10}, 0, 0]", "not below 2.0") for tenths in range(4, 17)),
        ("designed_gain = 0.5", "3 numbers"),
        ("designed_gain = [50, 50, 50]", "blow up"),
    ],
}
