RIGHT = {
    "02-alarm": "after_one_alarm, after_two_alarms = sp.Rational(18, 67), 0.8686",
    "02-precisions": """
def combine(xf, Pf, y, R):
    for reading, variance in zip(y, R):
        K = Pf / (Pf + variance)
        xf, Pf = xf + K * (reading - xf), (1 - K) * Pf
    return [xf, Pf]
""",
    "02-counts": """
x = sp.Symbol("x", positive=True)
joint = b * x**y * sp.exp(-(b + 1) * x) / sp.factorial(y)
count_evidence = sp.integrate(joint, (x, 0, sp.oo))
rate_mean = sp.integrate(x * joint, (x, 0, sp.oo)) / count_evidence
(rate_mode,) = sp.solve(sp.simplify(joint.diff(x) / joint), x)
""",
    "02-range-finder": (
        "norm.pdf(reading, x, c * x)",
        "np.exp(-((reading / x - 1) ** 2) / (2 * c**2)) / x",
    ),
    # The expected cost itself, minimised by brute force.
    "02-barrier": """
x, heights = np.linspace(0, 8, 4001), np.linspace(4, 5, 501)
density = 0.8 * norm.pdf(x, 2, 0.3) + 0.2 * norm.pdf(x, 4, 0.5)
costs = [density @ np.maximum(a - x, 19 * (x - a)) for a in heights]
barrier_rule, barrier_height = "D", heights[np.argmin(costs)]
""",
    "02-filter": """
def bayes_filter(prior, transition, log_likelihoods):
    from scipy.special import logsumexp
    joint, rows = np.log(prior), []
    for row in log_likelihoods:
        joint = logsumexp(np.log(transition) + joint, axis=1) + row
        rows.append(np.exp(joint - logsumexp(joint)))
    return rows, logsumexp(joint)
""",
    # With no grid filter: Gauss-Legendre quadrature of the same integrals.
    "02-switch": """
nodes, weights = (10 * part for part in np.polynomial.legendre.leggauss(150))
move, density = norm.pdf(nodes[:, None], nodes, 0.5) * weights, norm.pdf(nodes)
for report in reports:
    one = norm.sf(0, nodes, 0.5)
    density = (move @ density) * (one if report else 1 - one)
density /= weights @ density
last_level = weights @ (nodes * density)
next_report_probability = weights @ (density * norm.sf(0, nodes, np.sqrt(0.5)))
""",
    "02-duplicates": """
claimed_variance = 1 / (1 / P + m / R)
actual_variance = P * R * (R + m**2 * P) / (R + m * P) ** 2
""",
}

WRONG = {
    "02-alarm": [
        ("after_one_alarm = 0.9", "Turn it round"),
        ("after_one_alarm = 26.87", "percentage"),
        ("after_two_alarms = 86.86", "percentage"),
        ("after_one_alarm = 0.9 / 0.95", "ignores the prior"),
        ("after_two_alarms = 1 - (1 - after_one_alarm) ** 2", "one sensor"),
    ],
    "02-precisions": [
        (("1 / Pf + ", ""), "leaves out the prior."),
        (("xf / Pf + ", ""), "prior mean"),
        (("R)), Pa", "R)), 1 / Pa"), "is the precision"),
        (("R)), Pa", "R)), np.sqrt(Pa)"), "standard deviation"),
        (
            ("Pa * (xf / Pf + np.sum(y / R)), Pa", "Pa, Pa * (xf / Pf + np.sum(y / R))"),
            "mean first",
        ),
    ],
    "02-counts": [
        ("count_evidence /= b", "constant of the prior"),
        ("rate_mean = rate_mode", "skewed"),
        ("rate_mode = y", "likelihood alone"),
    ],
    "02-range-finder": [
        (("c * x)", "c * reading)"), "true distance"),
        ((" / np.sum(prior * likelihood)", ""), "sum to one"),
        (("prior * likelihood", "likelihood"), "leaves out the prior"),
        (("c * x)", "c * x) / x"), "whole density"),
    ],
    "02-barrier": [
        ("barrier_rule = 'c'", "centimetre"),
        ("barrier_height = norm.ppf(0.95, 4, 0.5)", "certain that the storm hits"),
        ("barrier_height = norm.ppf(0.95, 2.4, np.sqrt(0.762))", "one Gaussian"),
        (("1 / 20", "1 / 19"), "rule that you chose"),
        ("barrier_height = 5", "weighted sum"),
    ],
    "02-filter": [
        (("transition @ mass", "mass @ transition"), "transpose"),
        (("log_product.max()", "0"), "exp(-2000)"),
        (("total += peak + ", "total += "), "take out a constant"),
        (("total +=", "total ="), "only the last term"),
        (("transition @ mass", "transition @ mass if posteriors else mass"), "before any forecast"),
        (("row in log_likelihoods", "row in np.maximum(log_likelihoods, -700)"), "near -2000"),
        (("log_product.max()", "-2000 * (row[0] < -1000)"), "exp(-20000)"),
        (
            """
from dalib.bayes.grid import grid_analysis
def bayes_filter(mass, transition, log_likelihoods):
    rows, total = [], 0
    for row in log_likelihoods:
        mass, evidence = grid_analysis(transition @ mass, row)
        rows, total = [*rows, mass], total + evidence
    return rows, total
""",
            "rules out",
        ),
    ],
    "02-switch": [
        (("/ 0.5", "/ 0.25"), "variance of the ripples"),
        ((", log_likelihood=switch", ""), "only a sign"),
        (("mean[-2, 0]", "mean[-1, 0]"), "ninth report"),
        ("next_report_probability = norm.cdf(last_level / 0.5)", "level to be known"),
        ("next_report_probability = 0.1 * run.density[-2] @ norm.cdf(levels / 0.5)", "level still"),
    ],
    "02-duplicates": [
        ("claimed_variance = R / m", "leaves out the prior"),
        ("actual_variance = claimed_variance", "share one"),
        ("actual_variance = P * R / (P + R)", "too much weight"),
    ],
}
