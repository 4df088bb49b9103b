"""Refit the approximations that diffmc's kernels use, and print their coefficients.

    python experiments/fit_kernels.py

Each rational fit is a linearised least-squares problem, reweighted by Lawson's rule towards the
smallest maximum error, and solved in 50-digit arithmetic.
"""

import math
from collections.abc import Callable

import mpmath as mp
import numpy as np

mp.mp.dps = 50


def fit_rational(
    f: Callable, lower: float, upper: float, degrees: tuple[int, int], *, relative: bool
) -> tuple[list[float], list[float], float]:
    """Numerator and denominator (lowest power first) and the largest error on the nodes."""
    top, bottom = degrees
    count = 160
    nodes = [
        lower + (upper - lower) * mp.sin(mp.pi * i / (2 * (count - 1))) ** 2 for i in range(count)
    ]
    values = [f(x) for x in nodes]
    scales = [abs(y) if relative else 1 for y in values]
    weights, denominators = [mp.mpf(1)] * count, [mp.mpf(1)] * count
    for sweep in range(16):
        rows, targets = [], []
        for x, y, scale, weight, q in zip(
            nodes, values, scales, weights, denominators, strict=True
        ):
            w = mp.sqrt(weight) / (scale * q)
            rows.append(
                [w * x**k for k in range(top + 1)] + [-w * y * x**k for k in range(1, bottom + 1)]
            )
            targets.append(w * y)
        solution = list(mp.qr_solve(mp.matrix(rows), mp.matrix(targets))[0])
        numerator, denominator = solution[: top + 1], [mp.mpf(1), *solution[top + 1 :]]
        denominators = [polynomial(denominator, x) for x in nodes]
        errors = [
            abs(polynomial(numerator, x) / q - y) / scale
            for x, y, scale, q in zip(nodes, values, scales, denominators, strict=True)
        ]
        if sweep >= 4:
            total = mp.fdot(weights, errors)
            weights = [count * w * e / total for w, e in zip(weights, errors, strict=True)]
    return [float(c) for c in numerator], [float(c) for c in denominator], float(max(errors))


def polynomial(coefficients: list, x: mp.mpf) -> mp.mpf:
    return mp.fsum(c * x**k for k, c in enumerate(coefficients))


def tail_quantile(t: mp.mpf) -> mp.mpf:
    """The x at which the normal's upper tail is exp(-t²)."""
    return -mp.sqrt(2) * mp.erfinv(2 * mp.exp(-t * t) - 1)


def scaled_tail(x: mp.mpf) -> mp.mpf:
    return mp.ncdf(-x) * mp.exp(x * x / 2)


def exponential() -> list[float]:
    """Within ±log(2)/2: Taylor's series of ``(exp(x) − 1)/x``, shortened by Chebyshev's."""
    reach, taylor = math.log(2) / 2, [1 / math.factorial(k) for k in range(1, 18)]
    series = np.polynomial.Polynomial(taylor).convert([-reach, reach], np.polynomial.Chebyshev)
    return [1.0, *series.cutdeg(10).convert(kind=np.polynomial.Polynomial).coef.tolist()]


if __name__ == "__main__":
    fits = {
        "tail quantile": fit_rational(tail_quantile, 0.83, 6.8, (7, 7), relative=False),
        "scaled tail": fit_rational(scaled_tail, -1, 40, (7, 8), relative=True),
    }
    for name, (numerator, denominator, error) in fits.items():
        print(f"{name}: error {error:.1e}\n  {numerator}\n  {denominator}")
    print(f"exponential:\n  {exponential()}")
