"""Independent solvers for SABR and rough Bergomi, in NumPy and SciPy."""

import numpy as np
from scipy import interpolate, signal, sparse, special, stats
from scipy.sparse.linalg import splu


def cev_call(forward, alpha, beta, strike, expiry):
    """Schroder's (1989) formula, for ``beta`` below 1."""
    power = 1 - beta
    x, k = (np.asarray(y) ** (2 * power) / (power * alpha) ** 2 / expiry for y in (forward, strike))
    return forward * stats.ncx2.sf(k, 2 + 1 / power, x) - strike * stats.ncx2.cdf(x, 1 / power, k)


def cev_absorbed(forward, alpha, beta, expiry):
    power = 1 - beta
    return stats.chi2.sf(forward ** (2 * power) / (power * alpha) ** 2 / expiry, 1 / power)


def _derivatives(x):
    """Central first and second differences, which are zero at both ends."""
    down, up = np.diff(x)[:-1], np.diff(x)[1:]

    def matrix(below, above):
        below, above = np.pad(below, 1), np.pad(above, 1)
        return sparse.diags([below[1:], -below - above, above[:-1]], [-1, 0, 1])

    span = down + up
    first = matrix(-up / down / span, down / up / span)
    return first, matrix(2 / down / span, 2 / up / span)


class SabrEquation:
    """SABR's backward equation by finite differences, on nodes that later changes leave in place.

    With ``lower``, the forward stops there in place of at zero.
    """

    def __init__(self, forward, alpha, beta, nu, expiry, points=160, lower=0.0):
        width = min(alpha * forward**beta * expiry**0.5, forward) / 2
        # The nodes crowd around the forward, and again at the lower end.
        x = lower + np.append(0, np.geomspace(1e-7, 2000, 20_000)) * forward
        crowding = np.arcsinh((x - forward) / width) + np.arcsinh(300 * (x - lower) / forward) / 3
        self.forwards = np.interp(np.linspace(*crowding[[0, -1]], 2 * points), crowding, x)
        spread = max(nu * expiry**0.5, 0.05)
        self.log_vols = np.log(alpha) + spread * np.sinh(np.linspace(-2.2, 2.1, points // 2))
        self.expiry, self.steps = expiry, points

    def puts(self, strikes):
        """Their payoffs, averaged about each node."""
        f = self.forwards[:, None]
        half = np.pad(np.diff(self.forwards), (1, 0), constant_values=1e-300)[:, None] / 2
        gap = np.asarray(strikes) - f
        return np.where(abs(gap) < half, (gap + half) ** 2 / (4 * half), np.maximum(gap, 0))

    def solved(self, payoffs, beta, nu, rho):
        """Each column's value today, as a spline in the forward and ``log alpha``."""
        (f1, f2), (a1, a2) = _derivatives(self.forwards), _derivatives(self.log_vols)
        vol = sparse.diags(np.outer(self.forwards**beta, np.exp(self.log_vols)).ravel())
        each_f, each_a = sparse.eye(len(self.forwards)), sparse.eye(len(self.log_vols))
        generator = vol**2 @ sparse.kron(f2, each_a) / 2 + rho * nu * vol @ sparse.kron(f1, a1)
        generator += nu**2 / 2 * sparse.kron(each_f, a2 - a1)
        # Two implicit stages with one matrix: of second order, and they damp the payoff's kink.
        share = 1 - 0.5**0.5
        matrix = sparse.eye(generator.shape[0]) - share * self.expiry / self.steps * generator
        solve = splu(matrix.tocsc()).solve
        values = np.repeat(payoffs, len(self.log_vols), 0)
        for _ in range(self.steps):
            values = solve(values + (1 / share - 1) * (solve(values) - values))
        tables = values.T.reshape(-1, len(self.forwards), len(self.log_vols))
        return [interpolate.RectBivariateSpline(self.forwards, self.log_vols, x) for x in tables]

    def risks(self, payoffs, forward, alpha, beta, nu, rho):
        """A row of values, and one for the derivative in each of the five parameters."""

        def today(splines, **orders):
            return np.array([x.ev(forward, np.log(alpha), **orders) for x in splines])

        point = np.array([beta, nu, rho], float)
        base = self.solved(payoffs, *point)
        rows = [today(base), today(base, dx=1), today(base, dy=1) / alpha]
        moved = (self.solved(payoffs, *(point + step)) for step in 1e-5 * np.eye(3))
        return np.array(rows + [(today(each) - rows[0]) / 1e-5 for each in moved])


def hybrid_spots(random, paths, steps, expiry, xi, eta, hurst, rho):
    """The final spots from 1, by the hybrid scheme of Bennedsen, Lunde and Pakkanen (2017)."""
    dt, power = expiry / steps, hurst + 0.5
    z = random.standard_normal((3, paths, steps))
    kernel = np.diff(np.arange(steps + 1) ** power) / power
    y = signal.fftconvolve(z[0], kernel[None], axes=1)[:, :steps]
    y += np.sqrt(1 / (2 * hurst) - 1 / power**2) * z[2]
    compensator = eta**2 / 4 * (dt * np.arange(1, steps)) ** (2 * hurst)
    vols = np.ones((paths, steps))
    vols[:, 1:] = np.exp(eta / 2 * np.sqrt(2 * hurst) * dt**hurst * y[:, :-1] - compensator)
    vols *= np.sqrt(xi * dt)
    return np.exp((vols * (rho * z[0] + np.sqrt(1 - rho**2) * z[1] - vols / 2)).sum(1))


def volterra_covariance(times, hurst):
    early, late = np.minimum.outer(times, times), np.maximum.outer(times, times)
    power = hurst + 0.5
    shape = special.hyp2f1(1 - power, 1, 1 + power, early / late)
    return 2 * hurst / power * early**power * late ** (power - 1) * shape


def exact_puts(z, times, strikes, xi, eta, hurst, rho):
    """Each path's puts on a spot of 1, given its variance, which has its exact law on ``times``.

    ``z`` has two rows for each time. The integrals are sums over the steps' starts.
    """
    dt, power = np.diff(times, prepend=0), hurst + 0.5
    since = np.maximum(times[:, None] - np.append(0, times), 0) ** power
    loadings = np.sqrt(2 * hurst) / power * -np.diff(since) / np.sqrt(dt)
    left = volterra_covariance(times, hurst) - loadings @ loadings.T
    root = np.linalg.cholesky(left + 1e-11 * np.eye(len(times)))
    shared, own = np.split(z, 2)
    y = (loadings @ shared + root @ own)[:-1]
    growth = np.exp(eta * y - eta**2 / 2 * times[:-1, None] ** (2 * hurst))
    variances = (xi * dt)[:, None] * np.vstack([np.ones(z.shape[1]), growth])
    total = variances.sum(0)
    forward = np.exp(rho * (np.sqrt(variances) * shared).sum(0) - rho**2 * total / 2)
    deviation, strikes = np.sqrt((1 - rho**2) * total), np.asarray(strikes)[:, None]
    d = np.log(strikes / forward) / deviation + deviation / 2
    return strikes * special.ndtr(d) - forward * special.ndtr(d - deviation)
