"""Within `simulate`, each draw is one step of the traced program, which says what law it comes from.

Whether draws are marked is part of the key under which JAX caches traces. So a function that was jitted
and called before is traced again, and outside `simulate` nothing changes.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxvariates.engine.stream import Stream
from jaxvariates.jaxtools.autodiff import NO_TANGENT, has_tangent, push_forward
from jaxvariates.jaxtools.tracing import numpy_promotion

marking = jax.make_user_context(False)
# Whether the function that is being traced will be averaged over draws, and so differentiated across jumps.
averaging = jax.make_user_context(False)
# Whether it is any function of a user's, in which the library's step functions must declare themselves.
is_analysed = jax.make_user_context(False)


def is_marking() -> bool:
    return marking.value


@dataclasses.dataclass(frozen=True)
class Site:
    """A draw, whose operands are the leaves of (law, key, rest). It is make(law, key, rest, request)."""

    name: str
    # What to say if it fails.
    failure: str
    structure: Any
    make: Callable
    request: Any
    # The axes of the operands in each `vmap` around it, innermost first.
    batches: tuple[tuple[int | None, ...], ...] = ()
    # Whether the program itself has taken a derivative through it.
    is_differentiated: bool = False
    # Whether `jax.random` makes it.
    is_foreign: bool = False

    @property
    def has_positions(self) -> bool:
        return bool(self.request) and self.request.position_axes is not None

    def root(self, key: Array) -> Stream:
        """A stream for the key. JAX's samplers get another, since their randomness is independent of ours."""
        root = Stream.of(key)
        return root.replace(key=(root.key[0], ~root.key[1])) if self.is_foreign else root

    def mapped(self, function: Callable, *operands: Any) -> Any:
        """function(law, key, rest), under the same `vmap`s as the draw.

        Any operands beyond the draw's own are batched as its results are, and are passed on too.
        """
        count = self.structure.num_leaves

        def one(*leaves: Any) -> Any:
            return function(*jax.tree.unflatten(self.structure, leaves[:count]), *leaves[count:])

        axes = [(*own, *(0,) * (len(operands) - count)) for own in self.batches]
        with marking(False):
            return numpy_promotion(functools.reduce(jax.vmap, axes, one))(*operands)

    def drawn(self, *operands: Any) -> list:
        return jax.tree.leaves(self.mapped(lambda *arguments: self.make(*arguments, self.request), *operands))

    def parts(self, operands: Sequence) -> list[list]:
        """Anything that is listed by operand, split into the law's, the key's and the rest."""
        count = self.structure.children()[0].num_leaves
        return [list(operands[:count]), [operands[count]], list(operands[count + 1 :])]


DRAW = core.Primitive("jaxvariates_draw")
DRAW.multiple_results = True


def marked(make: Callable, law: Any, key: Array, rest: Any, request: Any, is_foreign: bool = False) -> list:
    """The leaves of make(law, key, rest, request), as one step."""
    operands, structure = jax.tree.flatten((law, key, rest))
    cause = law._limits.usual_failure or "its parameters were not allowed"
    failure = f"a draw from {law._name} failed, most likely because {cause}"
    return DRAW.bind(
        *operands, site=Site(law._name, failure, structure, make, request, is_foreign=is_foreign)
    )


def _as_given(law: Any, key: Array, value: Array, request: None) -> Array:
    return value


def as_draw_from(
    law: Callable[[], Any], key: Array, compute: Callable[[], Array], is_foreign: bool = False
) -> Array:
    """compute(), which makes a draw from law() out of the key, by a method of its own."""
    if not is_marking():
        return compute()
    with marking(False):
        value = compute()
    return marked(_as_given, law(), key, value, None, is_foreign)[0]


def _drawn(*operands: Any, site: Site) -> list:
    return site.drawn(*operands)


def _batched(operands: Sequence, axes: Sequence, *, site: Site) -> tuple[list, list]:
    drawn = DRAW.bind(*operands, site=dataclasses.replace(site, batches=(*site.batches, tuple(axes))))
    return drawn, [0] * len(drawn)


def _differentiated(operands: Sequence, tangents: Sequence, *, site: Site) -> tuple[list, list]:
    given = tuple(NO_TANGENT if isinstance(t, ad.Zero) else t for t in tangents)
    slopes = push_forward(site.drawn, tuple(operands), given)[1]
    drawn = DRAW.bind(*operands, site=dataclasses.replace(site, is_differentiated=True))
    return drawn, [t if has_tangent(t) else ad.Zero(jax.typeof(t)) for t in slopes]


DRAW.def_impl(_drawn)
DRAW.def_abstract_eval(lambda *types, site: jax.make_jaxpr(site.drawn)(*types).out_avals)
mlir.register_lowering(DRAW, mlir.lower_fun(_drawn))
batching.primitive_batchers[DRAW] = _batched
ad.primitive_jvps[DRAW] = _differentiated
