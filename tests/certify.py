"""The deep battery: 10^8 float32 draws for each family and regime, against SciPy.

Run with `make certify`. It rewrites docs/certification.md, and fails if any p-value is under 1e-6.
"""

import argparse
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxvariates as jv
from tests.catalogue import CASES, row, watched
from tests.helpers import THRESHOLD

CHUNK = 5 * 10**6
TAILS = 10.0 ** -np.arange(7, 1, -1)
LEVELS = np.concatenate([TAILS, np.linspace(0.04, 0.96, 24), 1 - TAILS[::-1]])
EXTREMES = {
    "Gamma-large": row(jv.Gamma, lambda a: stats.pearson3(2 / np.sqrt(a), a, np.sqrt(a)), [1e6]),
    "Poisson-large": row(jv.Poisson, lambda rate: stats.norm(rate - 0.5, np.sqrt(rate)), [2e9]),
    "Binomial-large": row(jv.Binomial, stats.binom, [2 * 10**9], [0.3]),
}
# Where an algorithm has several regimes: which of the catalogue's points to run.
REGIMES = {
    "Gamma": [0, 1, 3, 6],
    "Beta": [0, 1, 5],
    "StudentT": [0, 1],
    "VonMises": [0, 4],
    "Binomial": [0, 2, 3, 5],
    "Poisson": [0, 1, 2, 4, 6],
    "Geometric": [0, 1],
    "Hypergeometric": [0, 3],
    "Zipf": [0, 1],
    "LogSeries": [0, 2],
    "DiscreteUniform": [1],
    "Truncated": [0, 1],
    "Stable": [0, 1],
    "PolyaGamma": [0, 3, 4],
    "LKJCholesky": [0, 1],
}
# Laws that are maps or searches on other rows, and cost microseconds a draw.
LEFT_OUT = {
    "Truncated-gamma",
    "Truncated-counts",
    "from_cdf",
    "Compound",
    "Sum",
    "Sum-counts",
    "Mixture-counts",
}


@jax.jit
def _tally(x, cuts):
    """Counts at or under each cut, and how often neighbours at three lags share a side of the median."""
    if jnp.issubdtype(x.dtype, jnp.integer):  # A count that overflowed has failed, and lies above every cut.
        x = jnp.where(x == jnp.iinfo(x.dtype).min, jnp.iinfo(x.dtype).max, x)
    counts = jax.lax.map(lambda cut: jnp.sum(x <= cut), cuts)
    side = x <= cuts[len(cuts) // 2]
    return (
        counts,
        jnp.stack([jnp.sum(side[: CHUNK // 2] & side[lag : lag + CHUNK // 2]) for lag in (1, 2, 32)]),
        jnp.sum(side[: CHUNK // 2]),
    )


def _cuts(reference, dtype):
    """Values near the reference's quantiles, by bisection over the numbers of the dtype."""
    whole = np.issubdtype(dtype, np.integer)
    as_values = lambda n: (
        n.astype(dtype) if whole else np.where(n < 0, -(2**31) - n, n).astype(np.int32).view(dtype)
    )
    limit = 2**31 - 2 if whole else 0x7F000000
    low, high = np.full(len(LEVELS), -limit), np.full(len(LEVELS), limit)
    for _ in range(33):
        middle = (low + high) // 2
        x = as_values(middle).astype(np.float64)
        reached = np.where(np.isnan(cdf := reference.cdf(x)), x > 0, cdf >= LEVELS)
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    if whole:
        return as_values(high), as_values(high).astype(np.float64), 0
    # Near a float that holds much of the mass, rounding decides. A cut must be good to a float either way.
    cuts = as_values(high)
    cuts = np.where(np.abs(cuts) < 1e-36, np.float32(1e-36), cuts)
    step = np.spacing(np.abs(cuts)).astype(np.float64)
    return cuts, cuts + step / 2, 1.5 * step


def certify(draw, parameters, reference, chunks):
    first = draw(parameters, 0)
    cuts, points, slack = _cuts(reference, first.dtype)
    tallies = [_tally(first if i == 0 else draw(parameters, i * CHUNK), cuts) for i in range(chunks)]
    counts, pairs, sides = (
        np.sum(np.asarray(parts, np.int64), axis=0) for parts in zip(*tallies, strict=True)
    )
    n = chunks * CHUNK
    least, most = (np.clip(reference.cdf(points - slack), 0, 1), np.clip(reference.cdf(points + slack), 0, 1))
    pvalues = np.minimum(
        1, 2 * np.minimum(stats.binom.cdf(counts, n, least), stats.binom.sf(counts - 1, n, most))
    )
    in_tail = np.minimum(LEVELS, 1 - LEVELS) < 0.02
    share = sides / (n / 2)
    spread = share * (1 - share) * np.sqrt(n / 2)
    serial = 2 * stats.norm.sf(np.abs(pairs - share**2 * n / 2) / spread) if spread > 100 else None
    groups = pvalues[~in_tail], pvalues[in_tail], serial
    return [None if group is None else np.minimum(1, group.min() * group.size) for group in groups]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", help="rows of the catalogue; the docs are written only for a whole run"
    )
    names, lines, worst = parser.parse_args().names, [], 1.0
    for name, case in (CASES | EXTREMES).items():
        if name in names or not (names or name in LEFT_OUT):
            key = jax.random.key(len(lines))

            @jax.jit
            def draw(parameters, offset, case=case, key=key):
                dist = case.make(*parameters)
                return watched(dist.sample(key, CHUNK, offset=offset), dist)

            points = list(zip(*case.arrays(np.float32), strict=True))
            for parameters in [points[i] for i in REGIMES.get(name, [0])]:
                with np.errstate(all="ignore"):
                    pvalues = certify(
                        draw, parameters, case.frozen([np.asarray(p) for p in parameters]), 10**8 // CHUNK
                    )
                worst = np.min([worst, *(p for p in pvalues if p is not None)])
                lines.append(
                    f"| {name} | {', '.join(f'{p:.4g}' for p in parameters)} | "
                    + " | ".join("not run" if p is None else f"{p:.2g}" for p in pvalues)
                    + " |"
                )
                print(lines[-1], flush=True)
    if not names:
        Path(__file__).parents[1].joinpath("docs/certification.md").write_text(
            PAGE.format(jax=jax.__version__, rows=len(lines), worst=worst, table="\n".join(lines))
        )
    return int(not worst > THRESHOLD)


PAGE = """# Certification

Written by `make certify`, on a CPU with JAX {jax}. Each of the {rows} rows is 10^8 float32 draws, compared
with a cdf in float64, SciPy's where that serves. The least p-value is {worst:.2g}; the battery
fails under 1e-6.

- **Bulk**: the counts under 24 quantiles from 0.04 to 0.96. Each cut is allowed two floats of rounding.
- **Tails**: the counts beyond the quantiles at 10^-2 to 10^-7, at both ends.
- **Serial**: the correlation, at lags 1, 2 and 32, of falling under the median. It is not run
  where nearly every draw does.

Each column is its least p-value times its number of tests. Names and parameters are those of
`tests/catalogue.py`. A vector is tested on its first coordinate, and a matrix on its last entry. Sums,
compounds, `from_cdf` and the truncations that solve for each draw are left to the ordinary tests.

| row | parameters | bulk | tails | serial |
|---|---|---|---|---|
{table}
"""

if __name__ == "__main__":
    sys.exit(main())
