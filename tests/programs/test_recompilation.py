"""A new number compiles nothing, and gives its own result."""

import contextlib
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxvariates as jv
from tests.helpers import heavy


@contextlib.contextmanager
def compiling_nothing():
    events = []

    def note(event, *_, **__):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
    assert not [event for event in events if "backend_compile" in event or "jaxpr_to_mlir" in event]


def test_a_compilation_is_noticed():
    with pytest.raises(AssertionError), compiling_nothing():
        jax.jit(lambda x: x + 1)(1.0)


# Each gives the function x -> a x, for a positive x.
SCALINGS = {
    "scan": lambda a: lambda x: lax.scan(lambda y, _: (y + 0.5 * a * x, None), 0 * x, length=2)[0],
    "cond": lambda a: lambda x: lax.cond(x > 0, lambda: a * x, lambda: 0.0 * x),
    "while": lambda a: (
        lambda x: lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + 1, a * s[1]), (0, x))[1]
    ),
    "piecewise": lambda a: lambda x: jnp.piecewise(x, [x > 0], [lambda x: a * x, lambda x: 0.0 * x]),
    "jit": lambda a: lambda x: jax.jit(lambda x: a * x)(x),
    "nested": lambda a: lambda x: lax.fori_loop(0, 1, lambda _, y: SCALINGS["piecewise"](a)(y), x),
}


@pytest.mark.parametrize("name", SCALINGS)
def test_a_float_within_control_flow(name, key):
    def draws(a):
        return np.asarray(jv.Transformed(jv.Exponential(), SCALINGS[name](a)).sample(key, 5))

    first = draws(2.0)
    with compiling_nothing():
        second = draws(3.0)
    np.testing.assert_allclose(second, 1.5 * first, rtol=1e-6)


def squared_in_a_loop(x):
    return lax.scan(lambda y, _: (y - 0.25 * x * x, None), 0 * x, length=2)[0]


@pytest.mark.heavy
def test_such_floats_are_no_leaves_in_the_older_formats(key):
    law = jv.from_log_pdf(squared_in_a_loop)
    old = jv.interop.with_format(law, 2)
    assert len(jax.tree.leaves(old)) < len(jax.tree.leaves(law))
    assert jax.tree.structure(jv.interop.with_format(old)) == jax.tree.structure(law)
    # An old pickle has the same leaves, but no record of the other numbers.
    function = pickle.loads(pickle.dumps(old))._source.log_pdf
    state = {name: value for name, value in vars(function).items() if name != "_inner_numbers"}
    state["_layout"] = state["_layout"][0], tuple(x for x in state["_layout"][1] if x[0] != "_inner_numbers")
    opened = object.__new__(type(function))
    opened.__setstate__(state)
    assert opened(2.0) == -2
    np.testing.assert_allclose(old.sample(key, 5), law.sample(key, 5), rtol=1e-6)


@pytest.mark.parametrize("sizes", [(1000, 301, 99_999), heavy((10**7, 200_001, 5 * 10**6))])
def test_a_new_number_of_draws(sizes, key):
    def estimate(n):
        return jv.expectation(key, lambda x: x, jv.Uniform(), n)

    estimate(sizes[0])
    with compiling_nothing():
        found = list(map(estimate, sizes))
    for n, eager in zip(sizes, found, strict=True):
        np.testing.assert_allclose(eager.std_error, (12 * n) ** -0.5, rtol=0.15)
    whole = jax.jit(estimate, static_argnums=0)(sizes[2])
    np.testing.assert_allclose(found[2].mean, whole.mean, rtol=1e-6)
    np.testing.assert_allclose(found[2].std_error, whole.std_error, rtol=1e-5)


def test_a_new_number_of_strata(key):
    def estimate(n):
        return jv.expectation(key, jnp.square, jv.Uniform(), n, scheme="latin_hypercube")

    estimate(16 * 300)
    with compiling_nothing():
        found = estimate(16 * 1025)
    assert abs(found.mean - 1 / 3) < 5 * found.std_error < 5e-5


def test_an_eager_truncation_compiles_a_rare_regime_when_it_meets_one():
    def median(low, high):
        return jv.Truncated(jv.Exponential(), low, high).quantile(0.5)

    median(1.0, 3.0)
    with compiling_nothing():
        ordinary = median(2.0, np.inf)
    np.testing.assert_allclose(ordinary, 2 + np.log(2), rtol=1e-6)
    np.testing.assert_allclose(median(1e4, np.inf), 1e4 + np.log(2), rtol=1e-7)
    with compiling_nothing():
        thin = median(1.0, 1 + 2.0**-16)
    np.testing.assert_allclose(thin, 1 + 2.0**-17, rtol=2e-7)


def test_a_second_simulate_gradient(key):
    def slope(p, gain):
        return jv.simulate_gradient(
            key, lambda key, p: gain * jv.Bernoulli(p).sample(key).astype(float), p, 20_000
        )

    slope(0.3, 1.0)
    with compiling_nothing():
        found = slope(0.6, 2.0)
    assert abs(found.mean - 2) < 5 * found.std_error < 0.2
