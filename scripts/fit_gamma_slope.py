"""Fit the series in jaxvariates/numerics/gamma_slope_coefficients.py and write that file.

Run from the repository's root: python scripts/fit_gamma_slope.py
"""

from pathlib import Path

import mpmath as mp
import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

mp.mp.dps = 40
TARGET = Path("jaxvariates/numerics/gamma_slope_coefficients.py")
# How many powers of u and of v, and the bound on the sum of the two degrees.
IN_U, IN_V, IN_BOTH = 9, 12, 13
# The two series can nearly cancel each other. This penalty on large coefficients keeps them from doing so.
RIDGE = 3e-8


def scaled_slope(u: float, t: float) -> float:
    """a (1 + e^t) d log x / da along a quantile, at a = 1 / u - 1 and x = e^t / u."""
    if u == 0:
        return t / np.tanh(t / 2)
    a, x = 1 / mp.mpf(u) - 1, mp.exp(t) / u
    ends, sign = ((0, x), -1) if x < a + 1 else ((x, mp.inf), 1)
    change = mp.diff(lambda a: mp.gammainc(a, *ends, regularized=True), a)
    return float(a * (1 + mp.exp(t)) * sign * change * mp.exp(mp.loggamma(a) + x - a * mp.log(x)))


def main() -> None:
    us = [0, *(1 + chebpts1(20)) / 2, 1 - 1e-12]
    ts = [-200, -40, -20, -12, *(2 * np.arctanh(chebpts1(60)))]
    u, t = (axis.ravel() for axis in np.meshgrid(us, ts))
    values = np.vectorize(scaled_slope)(u, t)
    in_u, in_v = chebvander(2 * u - 1, IN_U - 1), chebvander(np.tanh(t / 2), IN_V - 1)
    lengths = [min(IN_V, IN_BOTH - i) for i in range(IN_U)]
    basis = np.hstack([in_u[:, [i]] * in_v[:, :length] for i, length in enumerate(lengths)])
    relative = np.hstack([basis, basis * t[:, None]]) / values[:, None]
    penalty = RIDGE * np.sqrt(len(values)) * np.eye(relative.shape[1])
    wanted = np.append(np.ones(len(values)), np.zeros(len(penalty)))
    solution = np.linalg.lstsq(np.vstack([relative, penalty]), wanted)[0].astype(np.float32)
    lines = [
        '"""Written by scripts/fit_gamma_slope.py. A row for each degree in u, a column for each in v."""',
        "",
        f"# Relative error {np.abs(relative @ solution - 1).max():.1e}.",
        "# fmt: off",
    ]
    for name, series in zip(("CONSTANT", "LINEAR"), np.split(solution, 2), strict=True):
        lines.append(f"{name} = [")
        for row in np.split(series, np.cumsum(lengths)[:-1]):
            halves = (", ".join(map(str, half)) for half in np.array_split(row, 2))
            lines.append("    [" + ",\n     ".join(halves) + "],")
        lines.append("]")
    TARGET.write_text("\n".join([*lines, "# fmt: on", ""]))


if __name__ == "__main__":
    main()
