"""Run the branches that a GPU or TPU would take on the CPU, and count what they do. Nothing here is timed.

The host waits for the device at each test of a `while_loop`, the last included, and at each `cond`. A loop
of fixed length needs no wait. A Pallas kernel runs in interpret mode, which needs JAX 0.11.2.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxvariates.jaxtools.interpreter import scan_operands

# The errors that JAX's tests allow a TPU in float32, in roundings. The others are given that of `log`.
TPU_ERRORS = {"exp": 116} | dict.fromkeys(
    ("log", "log1p", "expm1", "exp2", "pow", "logistic", "tanh", "erfc", "lgamma"), 4030
)


class Counts(NamedTuple):
    """`hashes` counts our Threefry blocks. In float32, a built-in proposal takes one."""

    waits: Any = np.int32(0)
    hashes: Any = np.float32(0)

    def waited(self) -> "Counts":
        return self._replace(waits=self.waits + 1)


def _spoiled(y: Array, roundings: int) -> Array:
    """An error of up to this size, which depends only on the value."""
    noise = (lax.bitcast_convert_type(y, jnp.uint32) * np.uint32(0x9E3779B9)).astype(jnp.int32)
    return y * (1 + noise.astype(jnp.float32) * (roundings * 2.0**-54))


class _Device(NamedTuple):
    platform: str
    errors: dict[str, int]

    def run(self, program: Any, inputs: Sequence, counts: Counts) -> tuple[list, Counts]:
        jaxpr = program if isinstance(program, core.Jaxpr) else program.jaxpr
        values = dict(
            zip((*jaxpr.constvars, *jaxpr.invars), (*getattr(program, "consts", ()), *inputs), strict=True)
        )

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, core.Literal) else values[atom]

        for step in jaxpr.eqns:
            outputs, counts = self._step(step, list(map(read, step.invars)), counts)
            values.update(zip(step.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars)), counts

    def _step(self, step: Any, inputs: list, counts: Counts) -> tuple[list, Counts]:
        name, settings = step.primitive.name, step.params
        if name == "cond" and (platforms := settings.get("branches_platforms")):
            own = next(i for i, names in enumerate(platforms) if names is None or self.platform in names)
            return self.run(settings["branches"][own], inputs[1:], counts)
        if name == "cond":
            branches = [lambda b=b: self.run(b, inputs[1:], counts.waited()) for b in settings["branches"]]
            return lax.switch(inputs[0], branches)
        if name == "while":
            return self._while(inputs, counts, **settings)
        if name == "scan":
            return self._scan(step, inputs, counts)
        if name == "jaxvariates_kernel_or_xla":
            from jax.experimental.pallas import mosaic_gpu  # Slow to import.

            with mosaic_gpu.force_gpu_interpret_mode():
                return settings["kernel"](*map(jnp.asarray, inputs)), counts
        if name == "random_gamma":  # JAX's own, whose loops appear only when it is lowered.
            loops = jax.make_jaxpr(lambda *xs: step.primitive.impl(*xs, use_vmap=True, **settings))(*inputs)
            return self.run(loops, inputs, counts)
        if name == "jit" and settings["name"] == "threefry":
            counts = counts._replace(hashes=counts.hashes + step.outvars[0].aval.size)
        elif name in ("jit", "closed_call", "remat2", "checkpoint", "custom_jvp_call", "custom_vmap_call"):
            (inner,) = (x for x in settings.values() if isinstance(x, core.Jaxpr | core.ClosedJaxpr))
            return self.run(inner, inputs, counts)
        outputs = step.primitive.bind(*inputs, **step.primitive.get_bind_params(settings))
        if name in self.errors and outputs.dtype == np.float32:
            outputs = _spoiled(outputs, self.errors[name])
        return outputs if step.primitive.multiple_results else [outputs], counts

    def _while(
        self,
        inputs: list,
        counts: Counts,
        cond_jaxpr: Any,
        body_jaxpr: Any,
        cond_nconsts: int,
        body_nconsts: int,
    ) -> tuple[list, Counts]:
        fixed = cond_nconsts + body_nconsts

        def going_on(state: list) -> Array:
            return self.run(cond_jaxpr, inputs[:cond_nconsts] + state, Counts())[0][0]

        def body(carry: tuple[list, Counts]) -> tuple[list, Counts]:
            state, going = carry[0], going_on(carry[0])
            after, counts = self.run(body_jaxpr, inputs[cond_nconsts:fixed] + state, carry[1].waited())
            # Under vmap the test is an array, and what has finished stays as it is.
            masks = (lax.broadcast_in_dim(going, jnp.shape(x), range(going.ndim)) for x in after)
            return list(map(lax.select, masks, after, state)) if going.ndim else after, counts

        return lax.while_loop(
            lambda carry: jnp.any(going_on(carry[0])), body, (inputs[fixed:], counts.waited())
        )

    def _scan(self, step: Any, inputs: list, counts: Counts) -> tuple[list, Counts]:
        settings = step.params
        constants, first, rows = scan_operands(settings, inputs)

        def body(carry: tuple[list, Counts], row: list) -> tuple:
            outputs, counts = self.run(settings["jaxpr"], constants + carry[0] + row, carry[1])
            return (outputs[: len(first)], counts), outputs[len(first) :]

        (last, counts), stacked = lax.scan(
            body, (first, counts), rows, settings["length"], settings["reverse"]
        )
        return last + stacked, counts


def simulated(function: Callable, platform: str = "cuda", errors: dict[str, int] | None = None) -> Callable:
    """The function as the platform would run it, with these errors. It gives its result and its `Counts`."""

    @jax.jit
    def run(*arguments: Any) -> tuple[Any, Counts]:
        program, like = jax.make_jaxpr(function, return_shape=True)(*arguments)
        with jax.numpy_dtype_promotion("standard"):
            outputs, counts = _Device(platform, errors or {}).run(
                program, jax.tree.leaves(arguments), Counts()
            )
        return jax.tree.unflatten(jax.tree.structure(like), outputs), counts

    return run
