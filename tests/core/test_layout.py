import jax
import numpy as np
import pytest

import jaxvariates as jv
from jaxvariates.core import layout
from jaxvariates.core.stream import Stream
from jaxvariates.special import wide
from jaxvariates.special.arrays import relaxed
from tests.catalogue import cases
from tests.helpers import assert_same_draws

ODD = 8193


@cases(quick={"Logistic", "Gamma", "Beta"})
def test_tiles_and_slabs_change_no_value(case, key, monkeypatch):
    dist = case.make(*(np.full(ODD, p[0]) if case.batched else p[0] for p in case.arrays(np.float32)))
    stream = Stream.of(key).skip(wide.constant(7), 1).replace(shape=(ODD,))
    run = lambda draw: np.asarray(jax.jit(relaxed(lambda d, s: draw(d._sanitized(), s)))(dist, stream))
    plain = run(lambda d, s: d._draw(s))
    assert_same_draws(run(layout.draw), plain)
    monkeypatch.setattr(layout, "SLAB", 1000)
    assert_same_draws(run(layout.draw), plain)


def test_solving_in_slabs_changes_no_value_at_any_positions(key, monkeypatch):
    dist, stream = jv.Logistic(np.arange(ODD) % 2.0), Stream.of(key).replace(shape=(ODD,))
    run = lambda draw: jax.jit(relaxed(lambda d, s: draw(d, s)))(dist, stream)
    solved = run(layout.solve)
    monkeypatch.setattr(layout, "SLAB", 1000)
    assert_same_draws(run(layout.solve), solved)
    assert_same_draws(run(lambda d, s: layout.solve(d, s.take(np.arange(ODD)[::-1])))[::-1], solved)


@pytest.mark.parametrize(("slab", "size"), [(2**20, ODD), (1000, ODD + 2)])
def test_rejection_in_tiles_or_slabs_draws_as_it_does_with_a_record(key, slab, size, monkeypatch):
    monkeypatch.setattr(layout, "SLAB", slab)
    bounds = np.linspace(0, 2, size, dtype=np.float32)
    draw = lambda **options: jv.rejection(key, lambda x: -x, jv.Uniform(), bounds, **options)
    assert_same_draws(draw(), draw(return_info=True)[0])


@pytest.mark.parametrize(("slab", "shape"), [(2**20, (ODD,)), (1000, (ODD,)), (1000, (7, 1200))])
def test_tiles_and_slabs_change_no_gradient(key, slab, shape, monkeypatch):
    monkeypatch.setattr(layout, "SLAB", slab)
    stream, df = Stream.of(key).replace(shape=shape), np.random.default_rng(0).uniform(3, 9, shape)

    def gradients(draw):
        total = relaxed(lambda df, scale: draw(jv.StudentT(df, 0.0, scale), stream).sum())
        return jax.jit(jax.grad(total, (0, 1)))(df, np.ones(shape[-1]))

    for actual, plain in zip(gradients(layout.draw), gradients(lambda d, s: d._draw(s)), strict=True):
        np.testing.assert_allclose(actual, plain, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("dist", [jv.Normal(), jv.Weibull(0.5), jv.Bernoulli(0.3)], ids=repr)
def test_a_thousand_draws_are_the_first_of_more(key, dist):
    assert_same_draws(dist.sample(key, 1000), dist.sample(key, 2000)[:1000])


@pytest.mark.parametrize(("dist", "size"), [(jv.Normal(), 1000), (jv.Normal(), ODD), (jv.StudentT(3), 4002)])
def test_inside_shard_map(key, dist, size, monkeypatch):
    expected, mesh = dist.sample(key, size), jax.sharding.Mesh(jax.devices()[:1], ("keys",))
    monkeypatch.setattr(layout, "SLAB", 1000)
    draw = lambda keys: dist.sample(keys[0], size)
    placed = jax.shard_map(draw, mesh=mesh, in_specs=jax.P("keys"), out_specs=jax.P("keys"))
    assert_same_draws(jax.jit(placed)(key[None]), expected)
