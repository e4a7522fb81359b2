"""Run an elementwise JAX program inside a Pallas kernel for Mosaic GPU, on the devices that can.

Mosaic GPU lacks some of JAX's operations, so those are written here in terms of the ones that it has.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.interpreters import mlir

from jaxvariates.jaxtools.dtypes import is_integer
from jaxvariates.jaxtools.interpreter import all_steps, bind, inner_programs, walk, while_operands

# The threads in a block: the fewest that Mosaic GPU allows, since a block waits for its slowest thread.
BLOCK = 128


def _floor(x: Array) -> Array:
    nearest = lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN)
    return jnp.where(nearest > x, nearest - 1, nearest)


def _integer_pow(x: Array, y: int) -> Array:
    return x if y == 1 else lax.integer_pow(x, y) if y > 0 else 1 / _integer_pow(x, -y)


def _sqrt(x: Array, **_: Any) -> Array:
    """One step of Newton's method removes the error of the reciprocal root."""
    inverse = lax.rsqrt(x)
    root = x * inverse
    return jnp.where((x == 0) | (x == np.inf), x, root + 0.5 * inverse * (x - root * root))


def reinterpret(x: Array, new_dtype: Any) -> Array:
    """The same bits as another type. Mosaic GPU's own cast leaves an integer as signed as it was."""
    if is_integer(x) and is_integer(new_dtype):
        return lax.convert_element_type(x, new_dtype)
    return lax.bitcast_convert_type(x, new_dtype)


def _any(x: Array, axes: tuple, **_: Any) -> Array:
    return jnp.max(x.astype(jnp.int32)) > 0 if axes else x


_STAND_INS: dict[str, Callable] = {
    "bitcast_convert_type": reinterpret,
    "floor": _floor,
    "integer_pow": _integer_pow,
    "is_finite": lambda x: jnp.abs(x) < np.inf,
    "reduce_or": _any,
    "reduce_and": lambda x, axes, **_: ~_any(~x, axes),
    "reduce_precision": lambda x, **_: x,  # It only steers XLA's fusion.
    "reshard": lambda x, **_: x,  # JAX 0.11 adds it to some programs that have no mesh.
    "stop_gradient": lambda x: x,
    "platform_index": lambda platforms: np.int32(_cuda_branch(platforms)),
}
if jax.__version_info__ < (0, 11):
    _STAND_INS["sqrt"] = _sqrt
_CALLS = "jit", "custom_jvp_call", "custom_vmap_call"
_NATIVE = """abs add and broadcast_in_dim clamp cond convert_element_type div eq exp ge gt
    le log lt max min mul ne neg not or round reduce_sum rsqrt select_n shift_left shift_right_arithmetic
    shift_right_logical sign sqrt square sub while xor"""
_SUPPORTED = {*_NATIVE.split(), *_STAND_INS, *_CALLS}


def _cuda_branch(platforms: Sequence) -> int:
    return next(i for i, names in enumerate(platforms) if names is None or "cuda" in names)


def can_evaluate(program: core.ClosedJaxpr) -> bool:
    """Whether a program is made of operations that `evaluate` knows, on scalars and on blocks."""
    return not program.consts and all(
        step.primitive.name in _SUPPORTED and all(x.aval.shape in ((), (1,), (BLOCK,)) for x in step.outvars)
        for step in all_steps(program.jaxpr)
    )


def evaluate(program: core.ClosedJaxpr, spread: Callable[[Any], Array], *inputs: Any) -> list:
    """Run a program with its calls inlined, and with the operations that Mosaic GPU has.

    Its arrays are scalars, or have one entry for each thread. `spread` turns the first kind into the second.
    A plain broadcast would not do: selecting one makes Mosaic GPU forget that an integer is signed.
    """

    def apply(_: int, step: Any, operands: list) -> list:
        name, settings = step.primitive.name, step.params
        if name in _CALLS:
            return evaluate(inner_programs(step)[0], spread, *operands)
        if platforms := settings.get("branches_platforms"):
            return evaluate(settings["branches"][_cuda_branch(platforms)], spread, *operands[1:])
        if name == "cond":
            return lax.switch(
                operands[0], [partial(evaluate, x, spread) for x in settings["branches"]], *operands[1:]
            )
        if name == "while":
            tested, fixed, first = while_operands(settings, operands)
            return lax.while_loop(
                lambda state: evaluate(settings["cond_jaxpr"], spread, *tested, *state)[0],
                lambda state: evaluate(settings["body_jaxpr"], spread, *fixed, *state),
                first,
            )
        if name == "broadcast_in_dim" and settings["shape"]:
            return [spread(operands[0])]
        return [_STAND_INS[name](*operands, **settings)] if name in _STAND_INS else bind(step, operands)

    return walk(program, inputs, apply)


# `lax.platform_dependent` knows only the platform. A kernel also needs a recent GPU, cannot be split among
# devices by the compiler, and is not stable enough to export. All that is known when a program is lowered.
_CHOICE = core.Primitive("jaxvariates_kernel_or_xla")
_CHOICE.multiple_results = True


def kernel_or_xla(kernel: Callable[..., list], xla: Callable[..., Any], *arguments: Any) -> Any:
    """xla(*arguments), or the same from a kernel that takes and gives leaves. It has no derivative."""
    program, like = jax.make_jaxpr(xla, return_shape=True)(*arguments)
    results = _CHOICE.bind(*jax.tree.leaves(arguments), kernel=kernel, xla=program)
    return jax.tree.unflatten(jax.tree.structure(like), results)


def _in_xla(*operands: Array, kernel: Callable, xla: core.ClosedJaxpr) -> list:
    return core.jaxpr_as_fun(xla)(*operands)


def _lower_for_cuda(context: Any, *operands: Any, kernel: Callable, xla: core.ClosedJaxpr) -> Any:
    module = context.module_context
    axes = module.axis_context
    if hasattr(axes, "manual_axes"):  # Within `shard_map`.
        is_on_one_device = all(
            size == 1 for name, size in axes.mesh.shape.items() if name not in axes.manual_axes
        )
    else:
        is_on_one_device = axes.num_devices == 1
    # A machine with no GPU is taken to compile for a recent one.
    is_recent = float(getattr(jax.devices()[0], "compute_capability", 9)) >= 9
    fits = is_on_one_device and is_recent and not module.lowering_parameters.for_export
    return mlir.lower_fun(kernel if fits else core.jaxpr_as_fun(xla))(context, *operands)


_CHOICE.def_impl(_in_xla)
_CHOICE.def_abstract_eval(lambda *types, kernel, xla: xla.out_avals)
mlir.register_lowering(_CHOICE, mlir.lower_fun(_in_xla))
mlir.register_lowering(_CHOICE, _lower_for_cuda, platform="cuda")
