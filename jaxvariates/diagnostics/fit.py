"""Goodness of fit for any scalar distribution, through a randomised probability transform.

Each draw is spread uniformly over the stretch of the cdf that it stands for: an atom's step, or the
values that round to its float. Under the right law the results are exactly uniform, ties or not.
"""

import dataclasses
import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvariates.core import safe
from jaxvariates.core.distribution import Distribution, check_distribution
from jaxvariates.core.parameters import is_valid
from jaxvariates.jaxtools.compiled import compiled
from jaxvariates.jaxtools.dtypes import count_dtype, is_float
from jaxvariates.jaxtools.nodes import FixedPrecision, Node, children, with_precision

# Where two adjacent floats span more probability than this, the cdf is not straight between them.
_COARSE_STEP = 1e-3
# Further out than this, a numerical law may give a mass of zero to a value that it can draw.
_RESOLVED_TAIL = 1e-5
# Sample sizes from which the limit law of the Kolmogorov-Smirnov statistic, and chi-squared, are accurate.
_ASYMPTOTIC_KS, _LEAST_FOR_CHI_SQUARED = 1000, 100


@dataclasses.dataclass(frozen=True)
class TestResult:
    statistic: float
    pvalue: float


@dataclasses.dataclass(frozen=True)
class FitReport:
    """`pvalue` is the least of `tests` times their number (Bonferroni), so it holds its level."""

    pvalue: float
    tests: dict[str, TestResult]
    n: int

    def __str__(self) -> str:
        rows = (f"  {name:<20} {r.statistic:>12.4g}  p = {r.pvalue:.3g}" for name, r in self.tests.items())
        return "\n".join([f"goodness of fit of {self.n} draws: p = {self.pvalue:.3g}", *rows])


@compiled
def _tails(dist: Distribution, x: Array) -> Array:
    return jnp.where(is_valid(dist), jnp.stack(safe.tails(dist._sanitized(), x)), jnp.nan)


_has_atom = compiled(lambda dist: dist._sanitized()._has_atom())


def tails_on_host(dist: Distribution, x: np.ndarray) -> np.ndarray:
    """The cdf and the sf, stacked, in float64."""
    points = x.astype(count_dtype() if x.dtype.kind in "iub" and dist._kind.is_integer else dist._real)
    return np.exp(np.asarray(_tails(dist, points), np.float64))


def neighbours(x: np.ndarray, dist: Distribution) -> tuple[np.ndarray, np.ndarray]:
    """The values just before and after x, in the coarser of its own and the distribution's dtype."""
    if dist._kind.is_integer:
        return x - 1, x
    x = x if is_float(x) and x.dtype.itemsize <= dist._real.itemsize else x.astype(dist._real)
    with np.errstate(over="ignore", invalid="ignore"):
        least = max(float(jnp.finfo(x.dtype).smallest_subnormal), float(np.finfo(dist._real).tiny))
        before, after = (
            np.nextafter(x, np.array(end, x.dtype)).astype(np.float64) for end in (-np.inf, np.inf)
        )
    return np.minimum(before, x.astype(np.float64) - least), np.maximum(after, x.astype(np.float64) + least)


def _is_tied_to_its_dtype(node: Node) -> bool:
    return isinstance(node, FixedPrecision) or any(
        _is_tied_to_its_dtype(child) for _, child in children(node)
    )


def _stretches(x: np.ndarray, dist: Distribution) -> tuple[np.ndarray, np.ndarray]:
    """The tails at the start and the end of what each draw stands for."""
    before, after = neighbours(x, dist)
    start, own = tails_on_host(dist, before), tails_on_host(dist, x)
    if dist._kind.is_integer and x.dtype.kind == "i":  # The greatest integer stands for all beyond it.
        own[:, x == np.iinfo(count_dtype()).max] = [[1], [0]]
    if not dist._kind.is_continuous or np.any(_has_atom(dist)):
        return start, own
    end = tails_on_host(dist, after)
    halfway: tuple = 0.5 * (start + own), 0.5 * (own + end)
    if np.max(end[0] - start[0]) > _COARSE_STEP and not _is_tied_to_its_dtype(dist):
        # Floats are so coarse here that the cdf curves between two of them.
        with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
            precise = with_precision(dist, np.dtype(np.float64))
            halfway = tuple(
                tails_on_host(precise, 0.5 * x.astype(np.float64) + 0.5 * y) for y in (before, after)
            )
    # The first and last floats inside the support also stand for all that lies past them.
    return np.where(start[0] == 0, start, halfway[0]), np.where(end[1] == 0, end, halfway[1])


def _impossible(x: np.ndarray, dist: Distribution, start: np.ndarray, end: np.ndarray) -> int:
    low, high = (np.asarray(bound, np.float64) for bound in dist.support)
    slack = np.finfo(dist._real).eps * np.abs(np.nan_to_num(x.astype(np.float64), posinf=0, neginf=0))
    wrong = ~((x >= low - slack) & (x <= high + slack) & np.isfinite(x))
    if dist._kind.is_discrete:
        wrong |= np.isneginf(dist.log_prob(x)) & (np.minimum(end[0], start[1]) > _RESOLVED_TAIL)
    return int(wrong.sum())


def _uniformity(p: np.ndarray, q: np.ndarray) -> dict[str, TestResult]:
    from scipy import special, stats  # Slow to import.

    def two_sided(statistic: float, law: Any, step: int = 0) -> TestResult:
        return TestResult(float(statistic), min(1.0, 2 * min(law.cdf(statistic), law.sf(statistic - step))))

    n = p.size
    z = np.where(p < q, 1, -1) * special.ndtri(np.clip(np.minimum(p, q), 1e-3 / n, 0.5))
    ks = stats.ks_1samp(p, lambda u: u, method="exact" if n < _ASYMPTOTIC_KS else "asymp")
    tests = {
        "kolmogorov_smirnov": TestResult(float(ks.statistic), float(ks.pvalue)),
        "location": two_sided(z.sum() / np.sqrt(n), stats.norm()),
        "spread": two_sided((z * z).sum(), stats.chi2(n)),
    }
    if n >= _LEAST_FOR_CHI_SQUARED:
        bins = int(min(n / 20, 2 * n**0.4))
        chi = stats.chisquare(np.bincount(np.minimum(p * bins, bins - 1).astype(int), minlength=bins))
        tests["chi_squared"] = TestResult(float(chi.statistic), float(chi.pvalue))
    for name, tail in (("lower_tail", p), ("upper_tail", q)):
        cuts = 10.0 ** -np.arange(1, np.log10(n) + 4)
        counts = [two_sided((tail < cut).sum(), stats.binom(n, cut), 1) for cut in cuts]
        extreme = TestResult(float(tail.min()), float(stats.binom.sf(0, n, max(tail.min(), 1e-300))))
        worst = min([*counts, extreme], key=lambda result: result.pvalue)
        tests[name] = TestResult(worst.statistic, min(1.0, worst.pvalue * (len(cuts) + 1)))
    return tests


def goodness_of_fit(samples: Any, dist: Distribution) -> FitReport:
    """Test independent draws against a distribution: continuous, discrete, or with atoms.

    A draw that is NaN or outside the support gives p = 0. The result is the same on every call.

    Args:
        samples: The draws. Those of a batch are pooled.
        dist: A scalar distribution.

    Returns:
        A report with the combined `pvalue`, and each test's result in `tests`.

    Example:
        >>> import jax, jaxvariates as jv
        >>> x = jv.Normal().sample(jax.random.key(0), 10_000)
        >>> bool(jv.diagnostics.goodness_of_fit(x, jv.Normal(0.1)).pvalue < 1e-6)
        True
    """
    dist = check_distribution(dist, "goodness_of_fit", "dist")
    x = np.asarray(samples)
    if dist.event_shape:
        raise ValueError(
            "goodness_of_fit needs a scalar distribution. Test each coordinate against its marginal."
        )
    if x.size == 0:
        raise ValueError("goodness_of_fit: samples is empty.")
    x = np.atleast_1d(x.astype(np.int64) if x.dtype.kind in "ub" else x)
    start, end = _stretches(x, dist)
    if np.any(np.isnan(start) & ~np.isnan(x)):
        dist.cdf(x)  # Raises with the cause, if the distribution knows it.
        raise ValueError(f"goodness_of_fit: the cdf of {dist!r} is NaN.")
    if wrong := _impossible(x, dist, start, end):
        return FitReport(0.0, {"support": TestResult(wrong, 0.0)}, x.size)
    # Seeded by the data, so that the result repeats while different samples get independent noise.
    noise = np.random.default_rng(zlib.crc32(x.tobytes())).random(start.shape[1:])
    p, q = (start + noise * (end - start)).reshape(2, -1)
    tests = _uniformity(p, q)
    return FitReport(min(1.0, len(tests) * min(result.pvalue for result in tests.values())), tests, x.size)
