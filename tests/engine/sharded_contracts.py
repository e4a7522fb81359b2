"""Run by test_devices.py on four simulated devices: a row of the catalogue, sharded in each way."""

import contextlib
import math
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxvariates as jv
from benchmarks.simulated_device import simulated
from tests.catalogue import CASES
from tests.montecarlo.models import MODELS

ROWS = 4096


def mesh_of(kind, count=4):
    return jax.make_mesh((count,), ("x",), (kind,), devices=jax.devices()[:count])


def by_rows(tree, mesh):
    return jax.tree.map(lambda x: jax.device_put(x, NamedSharding(mesh, P("x") if np.ndim(x) else P())), tree)


def moved_arrays(compiled):
    """The results of its collectives that are not scalars."""
    results = re.findall(
        r"= (.*?) (?:all-gather|all-to-all|all-reduce|collective-permute|reduce-scatter)", compiled.as_text()
    )
    return [result for result in results if re.search(r"\[[\d,]*([2-9]|\d\d)", result)]


def assert_close(actual, desired):
    for x, y in zip(jax.tree.leaves(actual), jax.tree.leaves(desired), strict=True):
        np.testing.assert_allclose(x, y, rtol=1e-4, atol=1e-4 * np.mean(np.abs(y)))


def with_gradient(function, weights=jnp.ones_like):
    """Its value and, if that is real, the gradient of a sum of it in its real arguments after the first."""

    def both(first, *rest):
        real = {i: x for i, x in enumerate(rest) if x.dtype.kind == "f"}
        value, back = jax.vjp(
            jax.jit(lambda q: function(first, *(q.get(i, x) for i, x in enumerate(rest)))), real
        )
        return value, back(weights(value)) if value.dtype.kind == "f" else ()

    return both


def in_shard_map(function):
    return jax.shard_map(function, in_specs=P("x"), out_specs=P("x"))


def calls(case, rows):
    """Each is the function to run on a mesh, the function to compare it with, and their arguments."""
    point, key = [array[0] for array in case.arrays(np.float32)], jax.random.key(1)
    scales = np.linspace(1, 1.01, rows, dtype=np.float32)
    varied = [p * scales if p.dtype.kind == "f" else np.full(rows, p) for p in point]
    own, few, keys = (
        varied if case.batched else point,
        [p[:: rows // 8] for p in varied],
        jax.random.split(key, 8),
    )
    each = jax.vmap(lambda key, *p: case.make(*p).sample(key, 600))
    x = np.asarray(case.make(*point).sample(key, rows))
    # The plain sum of a vector may be constant, and its gradient would then be noise.
    weights = jnp.ones_like if x.ndim == 1 else jnp.abs
    as_drawn = lambda function: with_gradient(function, weights) if case.is_pathwise else function
    draw = as_drawn(lambda key, *p: case.make(*p).sample(key, () if case.batched else rows))
    log_prob = lambda x, *p: case.make(*p).log_prob(x)
    # A mean of 0 that a quadrature finds is rounding noise, so it is compared from one deviation away.
    origin = x.std() if case.u_error and case.has_moments and case.frozen(point).mean() == 0 else 0
    found = {
        "keys": (as_drawn(each), (keys, *few)),
        "parameters": (draw, (key, *own)),
        "log_prob": (with_gradient(log_prob), (x, *own)),
        "moments": (
            lambda *p: (case.make(*p).mean() + origin if case.has_moments else (), case.make(*p).support),
            own,
        ),
    }
    if x.ndim == 1:
        found["cdf"] = with_gradient(lambda x, *p: case.make(*p).cdf(x)), (x, *own)
        found["quantile"] = lambda u, *p: case.make(*p).quantile(u), (scales - 0.7, *own)
    return {name: (f, f, arguments) for name, (f, arguments) in found.items()} | {
        "shard_map": (as_drawn(in_shard_map(each)), found["keys"][0], found["keys"][1])
    }


def explicit_axes(name, run=""):
    """Every call must trace, and the one that `run` names, or "all", must give the unsharded results."""
    mesh = mesh_of(AxisType.Explicit)
    rows = 40 if name.startswith("Sum") else ROWS  # Each sum of a batch takes several FFTs.
    for call, (sharded, plain, arguments) in calls(CASES[name], rows).items():
        with jax.set_mesh(mesh):
            traced, placed = jax.jit(sharded).trace(*by_rows(arguments, mesh)), by_rows(arguments, mesh)
            results = traced.lower().compile()(*placed) if run in (call, "all") else None
        if results is not None:
            assert_close(results, jax.jit(plain)(*arguments))
            assert (
                call == "moments"
                or not CASES[name].batched
                or jax.tree.leaves(results)[0].sharding.spec[0] == "x"
            )


def automatic_axes(name, rows=ROWS):
    """No mesh is set, and only the parameters show the sharding."""
    case, key = CASES[name], jax.random.key(1)
    parameters = [np.full(int(rows), array[0]) for array in case.arrays(np.float32)]
    draw = lambda key, *p: case.make(*p).sample(key)
    memory, whole = [], jax.jit(draw)(key, *parameters)
    for function, count in ((draw, 2), (draw, 4), (lambda *xs: simulated(draw)(*xs)[0], 4)):
        split = NamedSharding(mesh_of(AxisType.Auto, count), P("x"))
        placed = jax.device_put(parameters, split)
        compiled = jax.jit(function, out_shardings=split).lower(key, *placed).compile()
        assert not moved_arrays(compiled)
        assert_close(compiled(key, *placed), whole)
        memory.append(
            compiled.memory_analysis().temp_size_in_bytes + compiled.memory_analysis().output_size_in_bytes
        )
    assert memory[1] < 0.7 * memory[0]
    assert moved_arrays(jax.jit(jnp.sort, in_shardings=split).lower(parameters[0]).compile())


def many_quantiles(name):
    """Tables under `vmap`, in `shard_map` and over automatic axes; chunks; and an accelerator's branches."""
    make, key, size = getattr(jv, name), jax.random.key(1), 2**16
    draw = lambda key, a, size=size: make(a).sample(key, size, scheme="inversion")
    keys, few, each = jax.random.split(key, 4), np.float32([0.02, 1, 3, 900]), jax.vmap(draw)
    expected = np.stack([draw(*own) for own in zip(keys, few, strict=True)])
    with jax.set_mesh(mesh := mesh_of(AxisType.Explicit)):
        for function in (each, in_shard_map(each)):
            assert_close(jax.jit(function)(*by_rows((keys, few), mesh)), expected)
    split = NamedSharding(mesh_of(AxisType.Auto), P("x"))
    for a in (few[0], np.full(2**20, few[0])):
        function = lambda key, a: draw(key, a, () if a.ndim else size)
        a = jax.device_put(a, split if a.ndim else split.update(spec=P()))
        compiled = jax.jit(function, out_shardings=split).lower(keys[0], a).compile()
        assert not moved_arrays(compiled)
        assert_close(np.asarray(compiled(keys[0], a))[:size], expected[0])
    assert_close(simulated(draw)(keys[0], few[0])[0], expected[0])


def both_axes_of_a_matrix():
    mesh, key = jax.make_mesh((2, 2), ("x", "y"), (AxisType.Auto,) * 2), jax.random.key(1)
    rates = np.random.default_rng(0).uniform(0.5, 5, (2, 96, 64)).astype(np.float32)
    draw = jax.jit(lambda a, b: jv.Beta(a, b[:, :1]).sample(key, 3))
    placed = [jax.device_put(x, NamedSharding(mesh, P("x", "y"))) for x in rates]
    compiled = jax.jit(lambda a: jv.Gamma(a).sample(key, 3)).lower(placed[0]).compile()
    assert not moved_arrays(compiled)
    expected = jv.Beta(rates[0].ravel(), np.repeat(rates[1, :, 0], 64)).sample(key, 3).reshape(3, 96, 64)
    assert_close(draw(*placed), expected)


def a_density_that_closes_over_sharded_data():
    """Its program has a loop, a branch and a derivative rule, each typed for the mesh."""
    mesh, key, data = mesh_of(AxisType.Explicit), jax.random.key(1), np.linspace(-1, 2, 16, dtype=np.float32)

    def loss(data, **options):
        def log_pdf(x):
            square = jax.lax.fori_loop(0, 2, lambda _, y: y * x, jnp.ones_like(x))
            return -jnp.mean(jax.nn.softplus(x - data)) - jax.lax.cond(
                x > 0, lambda: square, lambda: 2 * square
            )

        return jnp.mean(jv.from_log_pdf(log_pdf).sample(key, 400, **options))

    expected = jax.jit(jax.value_and_grad(loss))(data)
    with jax.set_mesh(mesh):
        placed = by_rows(data, mesh)
        assert_close(jax.jit(jax.value_and_grad(lambda x: loss(x, out_sharding=P("x"))))(placed), expected)
        assert_close(loss(placed), expected[0])


def pipelines():
    key, x = jax.random.key(1), np.abs(np.sin(np.arange(8 * 40_000, dtype=np.float32))).reshape(8, -1) + 0.1
    for function in (
        lambda x: jv.sample_logits(key, 9 * x, top_k=50, top_p=0.9),
        lambda x: jv.resample(key, x[:, :100]),
        lambda x: jv.resample(key, x[:, :100], scheme="residual"),
        lambda x: jax.vmap(lambda i: jv.permutation(key, 1000, 10, offset=i))((99 * x[:, 0]).astype(int)),
        lambda x: jax.grad(lambda a: jv.kl_divergence(jv.Dirichlet(a), jv.Dirichlet(2 * a)).sum())(x[:, :3]),
        lambda x: jv.Gamma(x[:, 0]).entropy(),
        lambda x: jv.Gamma(x[:, 0]).sample_and_log_prob(key),
        lambda x: jv.PoissonProcess(x[:, 0], 2, 20).sample(key).clip(max=3),
    ):
        expected = jax.jit(function)(x)
        with jax.set_mesh(mesh := mesh_of(AxisType.Explicit)):
            assert_close(jax.jit(function)(by_rows(x, mesh)), expected)
            jax.jit(in_shard_map(lambda x, f=function: jax.tree.leaves(f(x))[0])).trace(by_rows(x, mesh))


def decoding(kind, axis):
    """Devices exchange no array that grows with the vocabulary, along whichever axis it is split."""
    key, keys = jax.random.key(1), jax.random.split(jax.random.key(1), 8)
    logits = (3 * np.random.default_rng(0).standard_normal((8, 2**17))).astype(jnp.bfloat16)
    mesh, spec = mesh_of(AxisType[kind]), P("x", None) if axis == "batch" else P(None, "x")
    sharded, chosen = jax.device_put(logits, NamedSharding(mesh, spec)), np.arange(8) * 9000

    def verified(x):
        target = jnp.stack([x, x], axis=1)
        return jv.verify_draft(key, chosen[:, None], 0.5 * x[:, None], target)

    functions = {
        "plain": lambda x: jv.sample_logits(key, x),
        "filtered": lambda x: jv.sample_logits(key, x, top_k=50, top_p=0.9, min_p=0.01),
        "own keys": lambda x: jv.sample_logits(keys, x, top_k=50, top_p=0.9),
        "filter_logits": lambda x: jnp.exp(jv.filter_logits(x, top_k=50, top_p=0.9)),
        "verify_draft": verified,
        "sample": lambda x: jv.Categorical.from_logits(x).sample(key),
        "log_prob": lambda x: jv.Categorical.from_logits(x).log_prob(chosen),
        "entropy": lambda x: jv.Categorical.from_logits(x).entropy(),
        "mode": lambda x: jv.Categorical.from_logits(x).mode(),
        "probs": lambda x: jv.Categorical.from_logits(x).probs,
        "stochastic_round": lambda x: jv.stochastic_round(key, x, np.int8),
    }
    for name, function in functions.items():
        expected = jax.jit(function)(logits)
        with jax.set_mesh(mesh) if kind == "Explicit" else contextlib.nullcontext():
            compiled = jax.jit(function).lower(sharded).compile()
            assert_close(compiled(sharded), expected)
        shapes = re.findall(r"\[([\d,]+)\]", " ".join(moved_arrays(compiled)))
        assert all(math.prod(map(int, shape.split(","))) <= 8 * 128 for shape in shapes), (name, shapes)


def a_table_of_split_rows(kind):
    """It is built, stored and drawn from with no device holding a whole row, and gives the usual draws."""
    key, mesh = jax.random.key(1), mesh_of(AxisType[kind])
    for length in (2**13, 2**17):  # The two have different numbers of cutpoints for each weight.
        logits = 3 * np.random.default_rng(0).standard_normal((2, length), np.float32)
        whole = jv.Categorical.from_logits(logits)
        expected = whole.sample(key, 20_000)
        with jax.set_mesh(mesh) if kind == "Explicit" else contextlib.nullcontext():
            sharded = jax.device_put(logits, NamedSharding(mesh, P(None, "x")))
            law = jv.Categorical.from_logits(sharded)
            np.testing.assert_array_equal(law.sample(key, 20_000), expected)
            few = jax.jit(lambda x: jv.Categorical.from_logits(x).sample(key, 4)).lower(sharded).compile()
            np.testing.assert_array_equal(few(sharded), expected[:4])
        assert str(length) not in " ".join(moved_arrays(few))
        assert jax.tree.structure(law) == jax.tree.structure(whole)
        for leaf, other in zip(jax.tree.leaves(law), jax.tree.leaves(whole), strict=True):
            assert leaf.shape == other.shape
            assert leaf.size < length or leaf.addressable_shards[0].data.size == leaf.size // 4


def batches_in_chunks():
    """A batch that is taken a little at a time stays on its devices."""
    rng, split = np.random.default_rng(0), NamedSharding(mesh_of(AxisType.Auto), P("x"))
    factors, loc = rng.standard_normal((404, 50, 150), np.float32), np.zeros(50)
    # On JAX 0.10, whole batches of this size would deadlock the four devices.
    entropy = lambda matrix: jv.MultivariateNormal(loc, matrix).entropy().sum()
    mixture = jv.Mixture(np.ones(100), jv.Normal(np.arange(100.0)))
    for function, x in (
        (jax.grad(entropy), factors @ factors.swapaxes(1, 2)),
        (mixture.log_prob, rng.uniform(0, 99, (4004, 3))),
    ):
        compiled = jax.jit(function).lower(jax.device_put(x, split)).compile()
        assert not moved_arrays(compiled)
        assert_close(compiled(x), jax.jit(function)(x))


def a_truncation_at_many_points():
    x = np.linspace(0.6, 2.9, 400_000, dtype=np.float32)
    function = with_gradient(lambda x, loc: jv.Truncated(jv.Normal(loc), 0.5, 3).cdf(x))
    expected, split = jax.jit(function)(x, 3 - x), NamedSharding(mesh_of(AxisType.Auto), P("x"))
    compiled = jax.jit(function).lower(*jax.device_put((x, 3 - x), split)).compile()
    assert not moved_arrays(compiled)
    assert_close(compiled(x, 3 - x), expected)
    assert_close(simulated(function)(x, 3 - x)[0], expected)
    with jax.set_mesh(mesh := mesh_of(AxisType.Explicit)):
        for sharded in (function, in_shard_map(function)):
            assert_close(jax.jit(sharded)(*by_rows((x, 3 - x), mesh)), expected)


def a_simulation():
    model = MODELS["random walk"]

    def mean(pull, mesh):
        return jv.simulate(jax.random.key(1), lambda key: model.run(key, pull), 50_001, mesh=mesh).mean

    expected = jax.value_and_grad(mean)(0.2, None)
    assert_close(jax.value_and_grad(mean)(0.2, mesh_of(AxisType.Auto)), expected)
    with jax.set_mesh(mesh := mesh_of(AxisType.Explicit)):
        assert_close(jax.value_and_grad(mean)(0.2, mesh), expected)


if __name__ == "__main__":
    for check in sys.argv[1:]:
        name, *arguments = check.split()
        globals()[name](*arguments)
