"""Every family in each of its regimes, and every combinator, method and scheme.

A sampler is draw(key, *parameters). Its parameters are traced, so all its regimes share one program.
"""

import copy
import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions as nd
from scipy import stats

import jaxvariates as jv
from jaxvariates.core import safe
from tests.catalogue import CASES
from tests.helpers import with_overflow_on_top
from tests.methods.test_rejection import METHODS
from tests.random.test_drop_in import LAWS
from tests.released.digest import DRAWS as N
from tests.released.stored import Ramp, RampWithRoot, Root, Shifted


@dataclasses.dataclass
class Sampler:
    draw: Callable
    regimes: tuple = ((),)
    jitted: bool = True

    def entries(self, name):
        return [f"{name}({', '.join(map(str, regime))})" for regime in self.regimes]

    def runs(self, dtype):
        """The draws of each regime, under a label that gives its parameters."""
        key, draw = (
            jax.random.key(2026, impl="threefry2x32"),
            jax.jit(self.draw) if self.jitted else self.draw,
        )
        for regime in self.regimes:
            parameters = [np.array(p, jnp.result_type(int) if isinstance(p, int) else dtype) for p in regime]
            with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
                draws = np.asarray(draw(key, *parameters))
            yield ", ".join(map(str, regime)), draws


def _hidden(*arrays):
    """Otherwise XLA would spend seconds on folding these constants."""
    return jax.lax.optimization_barrier(arrays)


def _keys(key, count):
    return jax.vmap(lambda i: jax.random.fold_in(key, i))(jnp.arange(count))


def law(make, *regimes, **options):
    """Built eagerly, so that stored distributions of the same kind reuse its program."""

    def draw(key, *parameters):
        dist = make(*parameters)
        if not safe.may_overflow(dist):
            return dist.sample(key, N, **options)
        # The records have the greatest integer where a count overflowed, which is now a failed draw.
        return with_overflow_on_top(jax.jit(lambda dist, key: dist.sample(key, N, **options))(dist, key))

    return Sampler(draw, regimes or ((),), jitted=False)


def converted(convert, source):
    return law(lambda: convert(source()))


# The regimes that the catalogue's points leave out.
MORE_REGIMES = {
    "Gamma": [(0.999, 1.0), (1e8, 1.0)],
    "Poisson": [(0.0,), (1e6,), (2e9,), (1e10,)],
    "Binomial": [(19, 0.5), (30, 0.7), (2 * 10**9, 0.5), (5, 1.0)],
    "Hypergeometric": [(10**9, 10**9, 10**9)],
    "Truncated": [(0.0, 40.0, np.inf), (0.0, -np.inf, -12.0), (0.0, 1e-6, 3e-6)],
    "Truncated-gamma": [(2.5, 60.0)],
    "Truncated-counts": [(3.0, 40)],
}

SAMPLERS = {
    name: law(case.make, *zip(*case.parameters, strict=True), *MORE_REGIMES.get(name, ()))
    for name, case in CASES.items()
}

WEIGHTS = np.arange(1.0, 1001.0) ** -1.5
DATA = np.sin(np.arange(1000.0)) * 10
COVARIANCE = np.array([[2.0, 0.7, 0.1], [0.7, 1.0, -0.3], [0.1, -0.3, 0.5]])
SAMPLERS |= {
    "Poisson by position": Sampler(lambda key: jv.Poisson(np.arange(N) % 40 / 2).sample(key)),
    "Gamma by position": Sampler(lambda key: jv.Gamma((np.arange(N) % 40 + 1) / 8).sample(key)),
    # A small sample has a schedule, and a search, of its own.
    "Poisson in small samples": Sampler(
        lambda key, rate: jax.lax.map(
            lambda offset: jv.Poisson(rate).sample(key, 1000, offset=offset), jnp.arange(0, N, 1000)
        ),
        ((9.0,), (30.0,)),
    ),
    "Binomial in small samples": Sampler(
        lambda key, n: jax.lax.map(
            lambda offset: jv.Binomial(n, 0.3).sample(key, 1000, offset=offset), jnp.arange(0, N, 1000)
        ),
        ((30,), (100,)),
    ),
    "Binomial by position": Sampler(
        lambda key: jv.Binomial(np.arange(N) % 61, np.arange(N) % 9 / 8).sample(key)
    ),
    "NegativeBinomial-trials": law(lambda p: jv.NegativeBinomial(3, p, counts="trials"), (0.3,)),
    "Categorical-cutpoint": law(lambda: jv.Categorical(WEIGHTS, DATA)),
    "Categorical-search": law(lambda: jv.Categorical(WEIGHTS, method="search")),
    "Categorical-alias": law(lambda: jv.Categorical(WEIGHTS, method="alias")),
    "Categorical-logits": law(lambda: jv.Categorical.from_logits(DATA[:20] / 5)),
    "alias in two levels": Sampler(lambda key: jv.alias(key, jv.alias_table(np.arange(2**18 + 1) % 4), N)),
    "Empirical": law(lambda: jv.Empirical(DATA)),
    "Empirical-interpolated": law(lambda: jv.Empirical(DATA[:10], interpolate=True)),
    "Censored": law(lambda a, b: jv.Censored(jv.Normal(), a, b), (-0.5, 2.0)),
    "Censored-counts": law(lambda p: jv.Censored(jv.Geometric(p), 1, 5), (0.3,)),
    "Affine-counts": law(lambda p: jv.Affine(jv.Geometric(p), 3, -2), (0.3,)),
    "Mixture-batched": law(lambda: jv.Mixture(WEIGHTS, jv.Normal(DATA))),
    "Mixture-gathered": law(lambda a: jv.Mixture([1, 3], [jv.Gamma(a), jv.Uniform(-3, -2)]), (0.5,)),
    "Mixture-vectors": law(lambda: jv.Mixture([1, 3], jv.MultivariateNormal(np.eye(2, 3), COVARIANCE))),
    "Sum-random": law(lambda r: jv.Sum(jv.Exponential(), count=jv.Poisson(r)), (2.0,), (40.0,)),
    "Compound-counts": law(lambda n: jv.Compound(jv.DiscreteUniform(1, n), lambda j: jv.Normal(j)), (9,)),
    "from_log_pdf-hard": law(
        lambda a, b: jv.from_log_pdf(lambda x: a * jnp.log(x) + b * jnp.log1p(-x), (0, 1)),
        (-0.5, -0.5),
        (60.0, 30.0),
    ),
    "from_pdf-table": law(
        lambda: jv.from_pdf(lambda x: jnp.interp(x, np.arange(20.0), DATA[:20] ** 2), (0, 19))
    ),
    "from_log_pmf-heavy": law(lambda a: jv.from_log_pmf(lambda k: -a * jnp.log(k), (1, np.inf)), (2.0,)),
    "subclass with a cdf": law(Ramp, (2.0,)),
    "subclass with a quantile": law(Root, (2.0,)),
    "subclass with a cdf and a quantile": law(RampWithRoot, (2.0,)),
    "subclass with a sampler": law(Shifted, (2.0,)),
    "from_scipy-table": converted(jv.interop.from_scipy, lambda: stats.skewnorm(4)),
    "from_scipy-counts": converted(jv.interop.from_scipy, lambda: stats.skellam(3, 5)),
    "from_scipy-wrapped": converted(jv.interop.from_scipy, lambda: stats.vonmises(2.0, loc=1.0)),
    "MultivariateNormal-factor": law(
        lambda: jv.MultivariateNormal.from_factor(np.ones(3), COVARIANCE[:, :2].copy(), np.ones(3))
    ),
    "PoissonProcess-function": Sampler(
        lambda key: jnp.minimum(jv.PoissonProcess(lambda t: 4 * t, 1, 20).sample(key, N // 20), 2)
    ),
    "from_numpyro": converted(
        jv.interop.from_numpyro, lambda: nd.MultivariateNormal(np.zeros(3), COVARIANCE.copy())
    ),
}

SAMPLERS |= {
    name: Sampler(lambda key, t, method=method: method(key, t, N), ((2.0,),))
    for name, method in METHODS.items()
}
SAMPLERS |= {
    "rejection-squeezed": Sampler(
        lambda key, t: jv.rejection(
            key, lambda x: -t * x * x, jv.Uniform(), 0.0, N, log_squeeze=lambda x: -t * x
        ),
        ((1.0,), (300.0,)),
    ),
    "rejection-counts": Sampler(
        lambda key: jv.rejection(key, lambda k: -k * k / 9, jv.Geometric(0.25), 2.0, N)
    ),
    "rejection-vectors": Sampler(
        lambda key: jv.rejection(key, lambda x: -x @ x, jv.MultivariateNormal(np.zeros(2), np.eye(2)), 2.0, N)
    ),
    "expectation": Sampler(
        lambda key: jax.lax.map(
            lambda i: jv.expectation(jax.random.fold_in(key, i), jnp.exp, jv.Uniform(), 1000).mean,
            jnp.arange(100),
        )
    ),
    "far offset": Sampler(lambda key: jv.Uniform().sample(key, (N // 2, 2), offset=2**63)),
    "rbg key": Sampler(
        lambda _: jv.Uniform().sample(jax.random.wrap_key_data(np.uint32([1, 2, 3, 4]), impl="rbg"), N)
    ),
}

SAMPLERS |= {
    f"scheme {scheme}": Sampler(lambda key, s=scheme: jv.Normal().sample(key, (N // 50, 50), scheme=s))
    for scheme in ("inversion", "antithetic", "latin_hypercube", "sobol")
}
SAMPLERS |= {
    f"{name} by inversion": law(CASES[name].make, [p[0] for p in CASES[name].parameters], scheme="inversion")
    for name in ("Gamma", "Poisson", "Mixture", "Sum", "Categorical")
}
SAMPLERS |= {
    f"{name} by Sobol'": law(CASES[name].make, [p[0] for p in CASES[name].parameters], scheme="sobol")
    for name in ("BrownianMotion", "GridHistogram")
}
SAMPLERS |= {
    f"resample {scheme}": Sampler(lambda key, s=scheme: jv.resample(key, np.arange(1000) % 7, N, scheme=s))
    for scheme in ("systematic", "stratified", "residual", "multinomial")
}
SAMPLERS |= {
    "sample_logits": Sampler(
        lambda key, k, p: jv.sample_logits(
            key, jnp.broadcast_to(np.sin(np.arange(130.0)), (N, 130)), top_k=k, top_p=p
        ),
        ((130, 1.0), (20, 0.7)),
    ),
    "sample_logits from many": Sampler(
        lambda key, spread, p, least: jv.sample_logits(
            key, spread * np.sin(np.arange(1e6) ** 2).reshape(500, -1), top_p=p, min_p=least
        ),
        ((4.0, 0.9, 0.0), (4.0, 0.05, 0.0), (4.0, 1.0, 0.3)),
    ),
    "sample_logits with a key for each row": Sampler(
        lambda key: jv.sample_logits(_keys(key, N), jnp.tile(np.sin(np.arange(20.0)), (N, 1)), top_p=0.8)
    ),
    "verify_draft": Sampler(
        lambda key: jv.verify_draft(
            key,
            *_hidden(
                np.arange(N)[:, None] % 7, np.zeros((N, 1, 7)), np.sin(np.arange(14.0 * N)).reshape(N, 2, 7)
            ),
        )[0]
    ),
    "stochastic_round to bfloat16": Sampler(
        lambda key: jv.stochastic_round(key, 1 + np.arange(N) / 4096, jnp.bfloat16).astype(float)
    ),
    "stochastic_round to int8": Sampler(
        lambda key: jv.stochastic_round(key, np.arange(N) % 64 / 16 - 2, np.int8)
    ),
    "WeightTree": law(lambda: jv.WeightTree(1.5 + np.sin(np.arange(300.0)))),
    "Discretized": law(lambda: jv.Discretized(jv.Logistic(1.0, 3.0), -5, 9)),
    "subkey": Sampler(lambda key: jv.Normal().sample(jv.subkey(key, "agents", 3), N)),
    "positions": Sampler(lambda key: jv.Gamma(2.5).sample(key, positions=np.arange(N) * 1001)),
    "resample_particles": Sampler(
        lambda key: jv.resample_particles(key, np.arange(N), np.sin(np.arange(float(N))))[0]
    ),
    "permutation": Sampler(lambda key: jv.permutation(key, 10**9, N)),
    "permutation of a few": Sampler(
        lambda key: jax.vmap(lambda i: jv.permutation(jax.random.fold_in(key, i), 5))(jnp.arange(N // 5))
    ),
    "PoissonProcess": Sampler(lambda key: jnp.minimum(jv.PoissonProcess(2, 1, 20).sample(key, N // 20), 2)),
    "simulate": Sampler(
        lambda key: jax.lax.map(
            lambda i: jv.simulate(jax.random.fold_in(key, i), jv.random.uniform, 1000).mean, jnp.arange(100)
        )
    ),
}
SAMPLERS["MultivariateNormal by Sobol'"] = law(
    lambda: jv.MultivariateNormal(np.ones(3), COVARIANCE), scheme="sobol"
)

# JAX 0.12 remembers the precision in which it first saw a NumPy array, so each run gets a copy.
SAMPLERS |= {
    f"random.{name}": Sampler(
        lambda key, n=name, a=arguments: getattr(jv.random, n)(key, shape=(N,), **copy.deepcopy(a))
    )
    for name, (arguments, _) in LAWS.items()
    if name != "multivariate_normal"  # The signs of singular vectors are LAPACK's to choose.
}
SAMPLERS |= {
    "random.multivariate_normal": Sampler(
        lambda key: jv.random.multivariate_normal(key, np.ones(3), COVARIANCE.copy(), (N,))
    ),
    "random.multinomial": Sampler(
        lambda key: jv.random.multinomial(key, 90, np.tile([0.25, 0.7, 0.05], (N, 1)))
    ),
    "random.categorical-rows": Sampler(lambda key: jv.random.categorical(key, np.tile(DATA[:5] / 9, (N, 1)))),
    "random.choice-uniform": Sampler(lambda key: jv.random.choice(key, 1000, (N,))),
    "random.choice-distinct": Sampler(
        lambda key: jax.lax.map(
            lambda i: jv.random.choice(jax.random.fold_in(key, i), 9, (5,), False, WEIGHTS[:9]),
            jnp.arange(N // 5),
        )
    ),
}
