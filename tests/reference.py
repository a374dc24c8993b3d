"""Independent arithmetic for the tests: nothing here calls mrpfit."""

import numpy as np
from scipy import integrate, interpolate, optimize, special

NAMES = ("log_hs", "alpha", "beta", "ln_a")
TRUTH = np.array([14.5, -1.85, 0.72, -43.0])
LN10 = np.log(10)
NODES, WEIGHTS = np.polynomial.legendre.leggauss(10)


def log_phi(theta, m):
    """ln dn/dlog10 M, straight from dn/dM."""
    log_hs, alpha, beta, ln_a = theta
    ln_y = LN10 * (m - log_hs)
    return np.log(LN10 * beta) + LN10 * m + ln_a + alpha * ln_y - np.exp(beta * ln_y)


def number_density(theta, low, high=np.inf):
    top = min(high, max(low, theta[0]) + 2.5 / theta[2])
    edges, step = np.linspace(low, top, 64, endpoint=False, retstep=True)
    m = edges + step * (NODES[:, None] + 1) / 2
    return step / 2 * WEIGHTS @ np.exp(log_phi(theta, m)).sum(axis=1)


def draw(theta, volume, low, rng, high=None):
    """A Poisson sample of log masses, by inverting a finely tabulated CDF."""
    m = np.linspace(low, high or max(low, theta[0]) + 2 / theta[2], 200_001)
    cumulative = volume * integrate.cumulative_trapezoid(np.exp(log_phi(theta, m)), m, initial=0)
    return np.interp(rng.random(rng.poisson(cumulative[-1])) * cumulative[-1], cumulative, m)


def exact_log_likelihood(theta, m, volume, low, high=np.inf, counts=1):
    """The direct sum over haloes."""
    total = np.sum(counts * (log_phi(theta, m) + np.log(volume)))
    return total - volume * number_density(theta, low, high)


def values(summary, key="value"):
    return np.array([entry[key] for entry in summary["parameters"].values()], dtype=float)


def errors(summary):
    return values(summary, "error")


def newton_check(log_likelihood, summary, step=0.003):
    """How far, in σ, a direct likelihood's maximum is from the summary's; and its own errors."""
    theta = values(summary)
    covariance = np.array(summary["covariance"])
    free = np.diag(covariance) > 0
    axes = np.zeros((len(theta), free.sum()))
    axes[free] = np.linalg.cholesky(covariance[np.ix_(free, free)])

    def at(offset):
        return log_likelihood(theta + axes @ offset)

    eye = np.eye(free.sum()) * step
    gradient = [(8 * (at(e) - at(-e)) - at(2 * e) + at(-2 * e)) / (12 * step) for e in eye]
    hessian = np.array([[at(a + b) - at(a - b) - at(b - a) + at(-a - b) for a in eye] for b in eye])
    inverse = np.linalg.inv(-hessian / (4 * step**2))
    direct_errors = np.sqrt(np.diag(axes @ inverse @ axes.T))
    return (axes @ inverse @ gradient)[free] / direct_errors[free], direct_errors


def table3(z, om=0.315, s8=0.829):
    """The paper's Table 3, with its misprint corrected."""
    hs = 0.058562 + 1.4394 * s8 + 0.39111 * om + 0.11159 * s8 * z + 0.056010 * z**2
    hs += 0.42444 * s8 * om * z - 0.90369 * z - 0.0029417 * z**3
    alpha = 2.6172 * om + 2.06023 * s8 + 1.4791 * 2.2142**om * 0.534**z - 2.7098 - 0.1969 * z
    beta = 7.5217 * s8 * om - 0.18866 - 0.36891 * z - 0.071716 * 0.0029092**z
    beta -= 3.4453 * om * z * 0.71052**z
    ln_a = z + 0.0029187 * z**3 - 0.15541 - 1.4657 * s8 - 0.055025 * z**2
    ln_a -= 0.24068 * s8 * z + 0.3362 * om * z
    scaled = np.array([1.6385, 0.026906, 0.12913, 7.3593]) * [hs, alpha, beta, ln_a]
    return np.array([12.214, -1.9097, 0.49961, -33.268]) + scaled


def best_by_brute_force(m, counts, volume, low, starts):
    """The highest direct ln L that Nelder–Mead finds, with the amplitude solved for exactly."""
    total = counts.sum()

    def profile(shape):
        theta = np.r_[shape, 0.0]
        with np.errstate(all="ignore"):
            theta[3] = np.log(total / (volume * number_density(theta, low)))
            value = np.sum(counts * (log_phi(theta, m) + np.log(volume))) - total
        return -value if np.isfinite(value) and abs(theta[3]) < 500 else 1e300

    options = {"xatol": 1e-5, "fatol": 1e-4, "maxfev": 500}
    bounds = [(2, 20), (-6, 4), (0.05, 10)]
    return -min(
        optimize.minimize(profile, start, method="Nelder-Mead", bounds=bounds, options=options).fun
        for start in starts
    )


def posterior_by_quadrature(m, counts, volume, low, box, size=48):
    """Means and standard deviations under flat priors, on a grid over `box` (3 ranges).

    ln A is integrated exactly: the expected count follows a gamma distribution.
    """
    steps = (np.arange(size) + 0.5) / size
    log_hs, alpha, beta = np.meshgrid(*(a + (b - a) * steps for a, b in box), indexing="ij")
    total = counts.sum()
    powers = np.array([counts @ 10 ** (b * (m - 14)) for b in beta[0, 0]])
    log_density = total * (np.log(beta) - alpha * LN10 * log_hs) + alpha * LN10 * (counts @ m)
    log_density -= powers * 10 ** (beta * (14 - log_hs))
    edges = np.linspace(low, 19, 28)
    per_a = np.zeros_like(beta)
    for node, weight in zip(NODES, WEIGHTS, strict=True):
        for at in edges[:-1] + np.diff(edges) * (node + 1) / 2:
            per_a += weight / 2 * np.diff(edges)[0] * np.exp(log_phi((log_hs, alpha, beta, 0), at))
    log_density -= total * np.log(per_a)
    weights = np.exp(log_density - log_density.max()).ravel()
    ln_a = special.digamma(total) - np.log(volume * per_a)
    grid = np.array([log_hs, alpha, beta, ln_a]).reshape(4, -1)
    variances = np.diag(np.cov(grid, aweights=weights, ddof=0)).copy()
    variances[3] += special.polygamma(1, total)
    return np.average(grid, axis=1, weights=weights), np.sqrt(variances)


def everywhere(m):
    return np.ones_like(m)


def scattered_log_likelihood(
    observed, sigmas, volume, low=-np.inf, high=np.inf, on_true=everywhere, on_observed=everywhere
):
    """The likelihood of normal errors as a function of θ, with one integral for each halo."""
    u = np.linspace(-8, 8, 801 if getattr(on_true, "kinked", False) else 65)
    true = observed[:, None] - sigmas[:, None] * u
    kernels = on_true(true) * np.exp(-(u**2) / 2) * (u[1] - u[0]) / np.sqrt(2 * np.pi)
    distinct, index = np.unique(sigmas, return_inverse=True)
    levels = distinct if len(distinct) < 40 else np.linspace(distinct[0], distinct[-1], 24)
    edges = np.linspace(max(low, 8), min(high, 19), 121)
    seen = (edges[:-1] + np.diff(edges) * (NODES[:, None] + 1) / 2).ravel()
    widths = (np.diff(edges) * WEIGHTS[:, None] / 2).ravel() * on_observed(seen)
    grid = np.linspace(7, 19, 2401)
    accepted = np.array(
        [widths @ np.exp(-(((seen[:, None] - grid) / s) ** 2) / 2) / s for s in levels]
    ) * (volume * on_true(grid) * (grid[1] - grid[0]) / np.sqrt(2 * np.pi))

    def log_likelihood(theta):
        densities = (
            volume * on_observed(observed) * (kernels * np.exp(log_phi(theta, true))).sum(axis=1)
        )
        counts = accepted @ np.exp(log_phi(theta, grid))
        if levels is not distinct:
            counts = np.exp(interpolate.CubicSpline(levels, np.log(counts))(distinct))
        mean = 1 / np.mean(1 / counts[index])
        return np.log(densities / counts[index]).sum() + len(densities) * np.log(mean) - mean

    return log_likelihood


def with_errors(sigma_at, volume, low, rng, theta=TRUTH, depth=2.0):
    """Observed log masses above `low`, and their errors, which `sigma_at` draws at true mass."""
    true = draw(theta, volume, low - depth, rng)
    sigmas = sigma_at(true, rng)
    observed = true + sigmas * rng.standard_normal(len(true))
    return observed[observed >= low], sigmas[observed >= low]


def _scaled(base):
    return lambda m, rng: base(rng, len(m)) * np.exp(-0.15 * (m - 13))


# Errors that depend on true mass, in ways that no one parametric family covers.
TRENDS = {
    "log-normal": _scaled(lambda rng, n: 0.2 * np.exp(0.25 * rng.standard_normal(n))),
    "uniform": _scaled(lambda rng, n: rng.uniform(0.1, 0.3, n)),
    "two-valued": _scaled(lambda rng, n: rng.choice([0.1, 0.3], n)),
    "two values, shifting": lambda m, rng: np.where(
        rng.random(len(m)) < special.expit(m - 13), 0.1, 0.3
    ),
    "no scatter": _scaled(lambda rng, n: 0.2),
}


def wavy(m):
    """ln of a departure from the MRP of about 1%, like those of simulated mass functions."""
    return 0.012 * np.sin(2.1 * m) + 0.006 * np.cos(3.7 * m + 1)


def binned_draw(log_density, volume, low, rng, step=0.002):
    """A large Poisson sample, as finely spaced log masses and their counts."""
    m = np.arange(low + step / 2, 16.5, step)
    counts = rng.poisson(volume * step * np.exp(log_density(m))).astype(float)
    return m[counts > 0], counts[counts > 0]
