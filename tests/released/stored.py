"""One of each kind of distribution and table that users store, as a pickle or as a checkpoint's leaves.

The stored pickles name the functions and classes of this module, so they must stay here.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions as nd
from scipy import stats

import jaxvariates as jv
from tests.catalogue import CASES
from tests.released.digest import DRAWS


class Ramp(jv.Distribution):
    """Its attributes have names that the library might want for itself."""

    def __init__(self, top):
        self.top, self.kind, self.bounds = top, "ramp", (0, None)

    def cdf(self, x):
        return jnp.clip(x / self.top, 0, 1) ** 2


class Root(jv.Distribution):
    def __init__(self, top):
        self.top = top

    def quantile(self, p):
        return self.top * jnp.sqrt(p)


class RampWithRoot(Ramp):
    quantile = Root.quantile


class Shifted(jv.Distribution):
    def __init__(self, shift):
        self.shift = shift

    def sample(self, key, shape=(), *arguments, **options):
        return jv.Laplace(self.shift).sample(key, shape)


def scaled_root(scale, u):
    return scale * jnp.sqrt(u)


def power_cdf(scale, x):
    return (x / scale) ** 2


def quartic(scale, x):
    return -((x / scale) ** 4)


def posterior(data, x):
    return -jnp.mean((x - data) ** 2)


def looked_up(table, k):
    return jnp.asarray(table)[k]


def double(x):
    return 2 * x


def halve(x):
    return x / 2


def weights(size, t):
    return np.float32(1.5 + np.sin(t * np.arange(size)))


def _catalogued(case, t):
    # Only the ordinary point is stored. A template to restore it into is made from the last one.
    return case.make(*(array[0 if t == 1 else -1] for array in case.arrays(np.float32)))


partial = functools.partial
# Each maps t to a distribution. What is stored has t = 1.
STORED = {name: partial(_catalogued, case) for name, case in CASES.items() if case.batched}
STORED |= {
    "Categorical-cutpoint": lambda t: jv.Categorical(weights(4100, t), np.arange(4100) / 8),
    "Categorical-search": lambda t: jv.Categorical(weights(40, t), method="search"),
    "Categorical-alias": lambda t: jv.Categorical(weights(40, t), method="alias"),
    "Categorical-logits": lambda t: jv.Categorical.from_logits(weights(40, t)),
    "cutpoint_table": lambda t: jv.cutpoint_table(weights(40, t)),
    "alias_table": lambda t: jv.alias_table(weights(40, t)),
    "alias_table in two levels": lambda t: jv.alias_table(np.arange(2**18 + 1) % 4 + (t - 1)),
    "Empirical": lambda t: jv.Empirical(weights(40, t)),
    "Empirical-interpolated": lambda t: jv.Empirical(weights(40, t), interpolate=True),
    "Censored": lambda t: jv.Censored(jv.Normal(), 0.0, t),
    "Discretized": lambda t: jv.Discretized(jv.Logistic(t, 3.0), -5, 9),
    "WeightTree": lambda t: jv.WeightTree(weights(300, t)),
    "Mixture-batched": lambda t: jv.Mixture([1, t], [jv.Normal(), jv.Normal(t)]),
    "Sum-random": lambda t: jv.Sum(jv.Exponential(), count=jv.Bernoulli(t / 4)),
    "Transformed-function": lambda t: jv.Transformed(jv.Normal(t), double, halve),
    "from_quantile": lambda t: jv.from_quantile(partial(scaled_root, t)),
    "from_cdf": lambda t: jv.from_cdf(partial(power_cdf, t), (0, t)),
    "from_log_pdf": lambda t: jv.from_log_pdf(partial(quartic, t)),
    "from_log_pdf-rejection": lambda t: jv.from_log_pdf(partial(quartic, t), method="rejection"),
    "from_log_pdf-data": lambda t: jv.from_log_pdf(partial(posterior, t * weights(2500, t))),
    "from_log_pmf": lambda t: jv.from_log_pmf(partial(looked_up, weights(2500, t)), (0, 2499)),
    "from_pdf": lambda t: jv.from_pdf(partial(power_cdf, t), (0, t)),
    "subclass with a cdf": Ramp,
    "subclass with a quantile": lambda t: jv.Affine(Root(t), t),
    "subclass with a sampler": Shifted,
    "from_scipy-table": lambda t: jv.interop.from_scipy(stats.skewnorm(4)),
    "from_numpyro": lambda t: jv.interop.from_numpyro(nd.Geometric(jnp.asarray(t / 4))),
    "from_numpyro-native": lambda t: jv.interop.from_numpyro(nd.Gamma(jnp.asarray(t), 2.0)),
    "from_scipy-wrapped": lambda t: jv.interop.from_scipy(stats.vonmises(2.0, loc=t)),
    "subclass with a cdf and a quantile": RampWithRoot,
    "Mixture of a number and a callable": lambda t: jv.Mixture([1, t], [3.0, jax.random.uniform]),
    "MultivariateNormal-factor": lambda t: jv.MultivariateNormal.from_factor(
        np.zeros(3), weights(6, t).reshape(3, 2), weights(3, t)
    ),
    "PoissonProcess": lambda t: jv.PoissonProcess(t, 1, 16),
    "PoissonProcess-function": lambda t: jv.PoissonProcess(partial(power_cdf, t), 1, 16),
}


def draws(law):
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return np.asarray(law.sample(jax.random.key(2026, impl="threefry2x32"), DRAWS))[:64]


def named_leaves(law):
    return {jax.tree_util.keystr(path): np.asarray(leaf) for path, leaf in jax.tree.leaves_with_path(law)}
