import jax
import numpy as np
import pytest

import jaxvariates as jv
from jaxvariates.core import schemes
from jaxvariates.core.sampling import draw_by_scheme, draw_independent
from jaxvariates.engine import layout
from jaxvariates.engine.block import Block
from jaxvariates.engine.stream import Stream
from jaxvariates.jaxtools.tracing import numpy_promotion
from jaxvariates.numerics import wide
from tests.catalogue import cases
from tests.helpers import assert_same_draws

ODD = 8193


@cases(quick={"Logistic", "Gamma", "Beta"})
def test_tiles_and_blocks_change_no_value(case, key, monkeypatch):
    dist = case.make(*(np.full(ODD, p[0]) if case.batched else p[0] for p in case.arrays(np.float32)))
    stream = Stream.of(key).skip(wide.constant(7), 1).replace(shape=(ODD,))
    run = lambda draw: np.asarray(jax.jit(numpy_promotion(draw))(dist, stream))
    plain = run(lambda d, s: d._sanitized()._draw(s))
    assert_same_draws(run(draw_independent), plain)
    monkeypatch.setattr(layout, "ROW_BLOCK", 1000)
    assert_same_draws(run(draw_independent), plain)


@pytest.mark.parametrize(("block", "size"), [(2**20, ODD), (1000, ODD + 2)])
def test_rejection_in_tiles_or_blocks_draws_as_it_does_with_a_record(key, block, size, monkeypatch):
    monkeypatch.setattr(layout, "ROW_BLOCK", block)
    bounds = np.linspace(0, 2, size, dtype=np.float32)
    draw = lambda **options: jv.rejection(key, lambda x: -x, jv.Uniform(), bounds, **options)
    assert_same_draws(draw(), draw(return_info=True)[0])


@pytest.mark.parametrize(
    ("block", "shape"), [(2**20, (ODD,)), (1000, (ODD,)), (1000, (70, 120)), (1000, (2, 1301, 3))]
)
def test_tiles_and_blocks_change_no_gradient(key, block, shape, monkeypatch):
    monkeypatch.setattr(layout, "ROW_BLOCK", block)
    stream, df = Stream.of(key).replace(shape=shape), np.random.default_rng(0).uniform(3, 9, shape)

    def gradients(draw):
        total = numpy_promotion(lambda df, scale: draw(jv.StudentT(df, 0.0, scale), stream).sum())
        return jax.jit(jax.grad(total, (0, 1)))(df, np.ones(shape[-1]))

    for actual, plain in zip(gradients(draw_independent), gradients(lambda d, s: d._draw(s)), strict=True):
        np.testing.assert_allclose(actual, plain, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(("dist", "size"), [(jv.Normal(), ODD), (jv.StudentT(3), 4002)])
def test_inside_shard_map(key, dist, size, monkeypatch):
    expected, mesh = dist.sample(key, size), jax.sharding.Mesh(jax.devices()[:1], ("keys",))
    monkeypatch.setattr(layout, "ROW_BLOCK", 1000)
    draw = lambda keys: dist.sample(keys[0], size)
    placed = jax.shard_map(draw, mesh=mesh, in_specs=jax.P("keys"), out_specs=jax.P("keys"))
    assert_same_draws(jax.jit(placed)(key[None]), expected)


@cases(quick={"Logistic", "Gamma"})
def test_short_rows_change_no_value(case, key):
    """Each is drawn with its longest axis last, and must equal rows that are too few for that."""
    columns = [np.resize(p, (3, *p.shape[1:])) if case.batched else p[0] for p in case.arrays(np.float32)]
    dist, shape = case.make(*columns), (3001,) if case.batched else (3001, 3)
    draw = lambda dist: (dist.sample(key, shape)[2000:], dist.sample(key, (1001, *shape[1:]), offset=2000))
    assert_same_draws(*jax.jit(draw)(dist))


@pytest.mark.parametrize("batch", [(), (95,), (91, 1), (91, 95)])
def test_an_odd_number_of_positions_changes_no_value_or_gradient(batch, key):
    stream = Stream.of(key).skip(wide.constant(7), 95).replace(shape=(91, 95))
    a = np.random.default_rng(0).uniform(0.5, 3, batch).astype(np.float32)

    def run(draw):
        total = numpy_promotion(lambda a: ((x := draw(jv.Gamma(a), stream)).sum(), x))
        return jax.jit(jax.grad(total, has_aux=True))(a)

    (slope, x), (plain_slope, plain) = run(draw_independent), run(lambda d, s: d._draw(s))
    assert_same_draws(x, plain)
    np.testing.assert_allclose(slope, plain_slope, rtol=1e-4)


@pytest.mark.parametrize("scheme", ["inversion", "antithetic", "sobol", "latin_hypercube"])
@pytest.mark.parametrize("shape", [(ODD,), (3001, 3), (2, 3, 701)])
def test_no_arrangement_changes_a_scheme(scheme, shape, key, monkeypatch):
    scale = np.random.default_rng(0).uniform(1, 2, shape[1:]).astype(np.float32)
    sample = schemes.Sample(schemes.Design(scheme, shape[0]), Stream.of(key), None, shape)
    draw = lambda s: draw_by_scheme(jv.Logistic(0, s), sample, Block(shape, shape))
    run = lambda: jax.jit(numpy_promotion(draw))(scale)
    arranged = run()
    monkeypatch.setattr(layout, "ROW_BLOCK", 1000)
    in_blocks = run()
    monkeypatch.setattr(layout, "arranged", lambda draw, dist, stream, *_, **__: draw(dist, stream))
    assert_same_draws(arranged, run())
    assert_same_draws(in_blocks, run())


@pytest.mark.parametrize("count, shape", [(ODD, ()), (2731, (3,))])
def test_vmap_over_an_odd_number_of_keys_changes_no_value(count, shape, key):
    keys, a = jax.random.split(key, count + 1), np.linspace(0.5, 3, count + 1, dtype=np.float32)
    draw = jax.jit(jax.vmap(lambda key, a: jv.Gamma(a).sample(key, shape)))
    assert_same_draws(draw(keys[:-1], a[:-1]), draw(keys, a)[:-1])
