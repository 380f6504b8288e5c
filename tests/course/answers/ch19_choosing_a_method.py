RIGHT = {
    "19-seeds": """
separate_seeds = np.ceil(2 * 0.06**2 / 0.005**2)
shared_seeds = np.ceil(2 * 0.06**2 * (1 - 0.875) / 0.005**2)
""",
    "19-interval": """
def paired_interval(a, b):
    return stats.ttest_rel(a, b).confidence_interval()
""",
    "19-coverage": "understatement, half_variance_coverage = 2.33, 0.834",
    "19-crossover": """
p, N = sp.symbols("p N")
observation_cost, ensemble_cost, equal_at = p**2 * (6 * N + p) / 3, N**2 * (2 * p + N / 3), p
""",
    "19-winner": """
def choose_and_report(scores):
    half = len(scores[0]) // 2
    best = min(range(len(scores)), key=lambda i: sum(scores[i][:half]))
    return [best, sum(scores[best][half:]) / half]
""",
    "19-wrong-model": """
calm, scores = drifting.replace(Q=0.04), []
for seed in range(50, 58):
    x, y = da.simulate(drifting, 300, rng=seed)
    run = da.kalman_filter(calm, y)
    inside = np.abs(run.mean - x) < 1.96 * run.std
    scores.append([da.diagnostics.rmse(run, x)[50:].mean(), inside[50:].mean()])
wrong_rmse, wrong_coverage = np.mean(scores, axis=0)
""",
    "19-gate": """
def gated_filter(y, Q, R, gate):
    model = da.models.random_walk(Q=Q, R=R)
    belief, means = model.prior, []
    for row in y:
        belief = da.kalman_forecast(model, belief)
        if (row - belief.mean) ** 2 <= gate**2 * (belief.var + R):
            belief = da.kalman_analysis(model, belief, row)
        means.append(belief.mean)
    return means
""",
    "19-clients": [
        "for_robot, for_estuary, for_city = 'Particle', 'LETKF', '3DVar'",
        "for_robot, for_clock, for_city = 'particle filter', 'Kalman filter', '3D-Var'",
    ],
}

WRONG = {
    "19-seeds": [
        ("separate_seeds = 144", "Both scores vary"),
        ("separate_seeds = 576", "variances that add"),
        ("shared_seeds = 162", "has it twice"),
    ],
    "19-interval": [
        (("gaps.std(ddof=1)", "np.hypot(a.std(ddof=1), b.std(ddof=1))"), "Subtract first"),
        (("stats.t.ppf(0.975, m - 1)", "stats.norm.ppf(0.975)"), "only estimated"),
        (("ddof=1", ""), "ddof=1"),
        (("0.975", "0.95"), "each tail"),
    ],
    "19-coverage": [
        ("understatement = 1.96 / stats.norm.ppf(0.6)", "one tail"),
        ("half_variance_coverage = 0.673", "not the variance"),
    ],
    "19-crossover": [
        ("observation_cost = p**3 / 3", "leaves out the product"),
        ("ensemble_cost = observation_cost", "other space"),
        ("equal_at = p / 2", "Factorise"),
    ],
    "19-winner": [
        (("testing[best]", "scores[best]"), "includes the seeds"),
        (("testing[best]", "tuning[best]"), "all its luck"),
        (("tuning.mean", "scores.mean"), "every seed"),
    ],
    "19-wrong-model": [
        ((", truth=drifting", ""), "Pass truth="),
        (("drifting.replace(Q=0.04)", "drifting"), "knows the right Q"),
    ],
    "19-gate": [
        (("np.sqrt(S)", "S"), "square root"),
        (("np.sqrt(S)", "np.sqrt(R)"), "R alone"),
        (("abs(d)", "d"), "negative innovations"),
    ],
    "19-clients": [
        ("for_robot = 'ukf'", "modes"),
        ("for_estuary = '4dvar'", "adjoint"),
        ("for_clock = 'ukf'", "exact"),
        ("for_city = 'letkf'", "How many runs"),
    ],
}
