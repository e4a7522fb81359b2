"""Which programs are proved continuous, and which are doubted. Nothing here is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, nn
from jax.scipy import linalg, special

import jaxvariates as jv

W = np.arange(9, dtype=np.float32).reshape(3, 3) / 9
KNOTS = np.float32([0, 1, 1, 2])


def huber(x, delta=1.5):
    return jnp.where(jnp.abs(x) <= delta, 0.5 * x**2, delta * (jnp.abs(x) - 0.5 * delta))


def layer_norm(x):
    return (x - x.mean()) / jnp.sqrt(x.var() + 1e-5)


def covariance(x):
    return jnp.outer(x, x) + jnp.eye(3)


@jax.custom_jvp
def rounded_straight_through(x):
    return jnp.round(x)


rounded_straight_through.defjvp(lambda primals, tangents: (jnp.round(*primals), *tangents))


@jax.jit
def quantile(x):
    return x > 1


def called_back(x):
    return jax.pure_callback(np.sign, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


def newton(x):
    return lax.while_loop(
        lambda y: jnp.abs(y**3 + y - x[0]) > 1e-4, lambda y: y - (y**3 + y - x[0]) / (3 * y**2 + 1), 0.0
    )


ACTIVATIONS = """relu relu6 elu selu celu gelu silu mish softplus soft_sign squareplus sparse_plus sigmoid
log_sigmoid leaky_relu hard_tanh hard_sigmoid hard_silu softmax log_softmax logsumexp standardize"""
CONTINUOUS = {
    **{name: getattr(nn, name) for name in ACTIVATIONS.split()},  # noqa: SIM905
    "huber": huber,
    "huber with a parameter": lambda x: huber(x, jnp.asarray(W)[1, 1]),
    "layer norm": layer_norm,
    "cholesky": lambda x: linalg.cho_solve((jnp.linalg.cholesky(covariance(x)), True), x),
    "eigenvalues": lambda x: jnp.linalg.eigvalsh(covariance(x)),
    "a fixed system": lambda x: jnp.linalg.solve(W + np.eye(3, dtype=np.float32), x),
    "perceptron": lambda x: nn.softmax(W @ nn.elu(layer_norm(W @ nn.relu(W @ x)))),
    "masked softmax": lambda x: nn.softmax(x, where=np.array([True, False, True])),
    "exact gelu": lambda x: nn.gelu(x, approximate=False),
    "normal cdf": special.ndtr,
    "payoff": lambda x: (x - 2) * (x > 2),
    "soft threshold": lambda x: jnp.sign(x) * jnp.maximum(jnp.abs(x) - 1, 0),
    "two masks": lambda x: jnp.where(x > 0, 1 + x, 0) + jnp.where(x <= 0, 1, 0),
    "the larger": lambda x: jnp.where(x[0] > x[1], x[0], x[1]),
    "branches": lambda x: lax.cond(x[0] > 1, lambda: x[0] ** 2, lambda: 2 * x[0] - 1),
    "median": jnp.median,
    "sort": lambda x: jnp.sort(x) + lax.top_k(x, 2)[0][1],
    "norm": jnp.linalg.norm,
    "hypot": lambda x: jnp.hypot(x, 1),
    "a positive state": lambda x: lax.scan(lambda s, y: (s / 2 + jnp.exp(y), y / s), 1.0, x)[1],
    "log density": lambda x: nn.logsumexp(jv.Normal(np.arange(3.0)).log_prob(x)),
    "an unlikely tie": lambda x: jnp.where(x == 1, 5.0, x),
    "assumed": jv.assume_continuous(newton),
}
DOUBTED = {
    "a namesake of JAX's": quantile,
    "repeated knot": lambda x: jnp.interp(x, KNOTS, np.arange(4.0)),
    "fill value": lambda x: jnp.interp(x, KNOTS[:2], KNOTS[1:3], left=0, right=0),
    "sign of a determinant": lambda x: jnp.linalg.slogdet(jnp.diag(x))[0],
    "x / |x|": lambda x: x / jnp.abs(x),
    "x / sqrt(x^2)": lambda x: x * lax.rsqrt(x * x),
    "through a logarithm": lambda x: x * jnp.exp(-jnp.log(jnp.abs(x))),
    "isfinite": lambda x: jnp.isfinite(jnp.log(x)),
    "nan_to_num": lambda x: jnp.nan_to_num(jnp.sqrt(x), nan=1),
    "a comparison with NaN": lambda x: jnp.where(jnp.sqrt(x) < 1, jnp.sqrt(x) - 1, 0),
    "relu != 0": lambda x: nn.relu(x - 1) != 0,
    "a cast": lambda x: nn.relu(x).astype(bool),
    "arctan(1 / x)": lambda x: jnp.arctan(1 / x),
    "angle": lambda x: jnp.arctan2(x[0], x[1]),
    "angle on an axis": lambda x: jnp.arctan2(0.0, x),
    "complex root": lambda x: jnp.sqrt(lax.complex(x[0], x[1])).imag,
    "tangent": lambda x: jnp.arctan(jnp.tan(x)),
    "a derivative rule": rounded_straight_through,
    "a checkpoint": jax.checkpoint(jnp.floor),
    "a callback": called_back,
    "a small step": lambda x: jnp.where(x > 1, x + 1e-4, x),
    "a product's sign": lambda x: jnp.where(x[0] * x[1] > 0, x[0], 0),
    "another entry": lambda x: jnp.where(x > 0, x[::-1], 0),
    "a step of a step": lambda x: jnp.where(x > 0, jnp.where(x + x**3 > 0, 1, 0), 0),
    "a state that may vanish": lambda x: lax.scan(lambda s, y: (s + y, jnp.tanh(1 / s)), 1.0, x)[1],
    "argsort": jnp.argsort,
    "the derivative of a kink": jax.grad(lambda x: jv.assume_continuous(jnp.abs)(x).sum()),
    "a count's cdf": jv.Poisson(2.0).cdf,
    "a user's step": lambda x: jv.from_cdf(lambda y: 0.5 * (y > 0) + 0.5 * nn.sigmoid(y)).cdf(x),
    "newton": newton,
}


def explained(f):
    def program(key, m):
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return f(jv.Normal(m).sample(key, 3))

    return jv.explain(program, 0.5)


@pytest.mark.parametrize("name", CONTINUOUS)
def test_a_continuous_program_stays_pathwise(name):
    assert "pathwise" in (table := explained(CONTINUOUS[name])) and "score" not in table, table


@pytest.mark.parametrize("name", DOUBTED)
def test_doubt_gets_the_score(name):
    assert "score" in (table := explained(DOUBTED[name])) and "pathwise" not in table, table


def test_the_table_names_each_line_and_operation():
    def program(key, p):
        first, second, third = jax.random.split(key, 3)
        x = jv.Normal(p).sample(first)
        flips = jv.Bernoulli(p).sample(second)
        step = jnp.where(x > 1, 1.0, 0.0)
        return step, x * flips.astype(float), (u := jv.random.uniform(third)) * (u < p).astype(float)

    line = lambda n: f"test_continuity.py:{program.__code__.co_firstlineno + n}"
    rows = [" ".join(row.split()) for row in jv.explain(program, 0.4).splitlines()]
    assert (
        f"{line(2)} Normal score the result may jump because of the comparison `>` at {line(4)}, "
        "for results [0]" in rows
    )
    assert f"{line(2)} Normal pathwise the result is continuous in it, for results [1]" in rows
    assert f"{line(3)} Bernoulli coupled and score it is discrete" in rows
    assert rows[-1].startswith("Refused.") and f"`<` at {line(5)}" in rows[-1]
