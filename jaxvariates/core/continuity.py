"""Refuse the derivatives of draws that a jump or a kink in one of a user's functions would bias.

The first derivative is unbiased unless draws cross a jump as the parameters move, and the second unless they
cross a jump in the first. The breaks are found while tracing. Where one can be located, the values of the
parameters decide at run time whether it lies in the support, and whether its two sides meet after all.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.core.derivatives import (
    UnsupportedError,
    first_order_only,
    generic_direction,
    no_pathwise_gradient,
    no_second_derivative,
    refuse_derivative,
)
from jaxvariates.core.protocol import Law
from jaxvariates.engine.stream import as_key
from jaxvariates.jaxtools.arrays import Pair
from jaxvariates.jaxtools.autodiff import has_tangent, is_perturbed
from jaxvariates.jaxtools.dtypes import eps, is_float
from jaxvariates.jaxtools.nodes import for_each
from jaxvariates.jaxtools.tracing import holds_if_known, is_traced
from jaxvariates.programs import borders, marks
from jaxvariates.programs.breaks import Break, needed_signs
from jaxvariates.programs.function import Function
from jaxvariates.programs.program import Point
from jaxvariates.programs.ranges import POSITIVE
from jaxvariates.programs.retracing import run

# Distances from a border, in roundings of its place. The least one that the program resolves is used.
_DISTANCES = 4.0 ** np.arange(1, 36)
# A border at zero is given the roundings of this number.
_LEAST_PLACE = 1e-12
_ROUNDINGS = 16


class Border(NamedTuple):
    """The places of one break, along a last axis."""

    place: Array
    # How far from each place the function was compared.
    distance: Array
    moves: Array
    jumps: Array


class Examination:
    """A function, or its derivative if `order` is 1, as some of what it captures is differentiated."""

    def __init__(
        self, function: Function, tangent: Function, point: Point, point_moves: bool = False, order: int = 0
    ) -> None:
        self.function, self.tangent, self.order, self.point_moves = function, tangent, order, point_moves
        self.jaxpr, self.analysis = function.program.analysed(point, order)
        self.graph, self._point = self.analysis.graph, len(function.captured) + len(function.numbers)
        sources = [x for x, t in zip(self.graph.inputs, tangent.captured, strict=False) if has_tangent(t)]
        self.moving = self.graph.moved_by(sources + [self.graph.inputs[self._point]] * point_moves)

    def breaks(self, with_edges: bool = False) -> Iterator[Break]:
        return self.analysis.breaks(self.moving, with_edges)

    def border(self, found: Break, scaled: Callable[[Array], Array] | None = None) -> Border | None:
        """None if it cannot be located. A pole is a jump, unless the values are `scaled` to stay finite."""
        if not (locate := borders.locator(self.graph, found)):
            return None

        def of_one(function: Function) -> Border:
            dtype, direction = function.dtype, generic_direction(function.captured, self.tangent.captured)

            def inputs(x: Any, captured: Any = function.captured) -> list:
                x = jnp.full(function.program.example.shape, x, dtype)
                along = [*filter(is_float, direction), jnp.full_like(x, self.point_moves)] * self.order
                return [*captured, *function.numbers, x, *along]

            def at(place: Array) -> tuple[Array, Array]:
                tried = (_DISTANCES * eps(place)).astype(dtype) * jnp.maximum(jnp.abs(place), _LEAST_PLACE)
                resolved = jax.vmap(
                    lambda d: borders.lies_between(self.graph, found, inputs(place - d), inputs(place + d))
                )(tried)
                distance = 2 * tried[jnp.argmax(resolved)]
                if found.is_pole and not scaled:
                    return distance, jnp.array(True)
                points = place + distance * np.array([-3, -1, 1, 3], dtype)
                values = jax.vmap(lambda x: _flat(run(self.jaxpr, inputs(x)), dtype))(points)
                return distance, ~(jnp.any(resolved) & _sides_meet(scaled(values) if scaled else values))

            place, speed = jax.jvp(
                lambda captured: locate(inputs(0, captured)).astype(dtype), (function.captured,), (direction,)
            )
            distance, jumps = jax.vmap(at)(place)
            return Border(place, distance, speed != 0, jumps)

        return for_each(self.function, of_one)

    def has_needed_signs(self, found: Break) -> Array | bool:
        """Whether some of the captured values are positive, if that would rule the break out."""
        captured = dict(zip(self.graph.inputs, self.function.captured, strict=False))
        needed = needed_signs(self.graph, found, dict.fromkeys(captured, POSITIVE))
        return needed is not None and jnp.all(jnp.array([jnp.all(captured[x] > 0) for x in needed]))


def _flat(results: list, dtype: np.dtype) -> Array:
    return jnp.concatenate([jnp.ravel(y).astype(dtype) for y in results])


def _sides_meet(values: Array) -> Array:
    """Of the values at -3, -1, 1 and 3 steps from a border: is the middle change like those beside it?"""
    before, across, after = jnp.abs(jnp.diff(values, axis=0))
    allowed = 2 * (before + after) + _ROUNDINGS * eps(values) * jnp.abs(values[1])
    return jnp.all((values[1] == values[2]) | ((across <= allowed) & jnp.isfinite(across)))


def point_within(ends: Pair, has_atoms: bool = False) -> Point:
    """Only Python's numbers are taken as known, so that `jit` changes no verdict."""
    known = (
        float(x) if isinstance(x, int | float) else sign * math.inf
        for x, sign in zip(ends, (-1, 1), strict=True)
    )
    return Point(*known, has_atoms)  # type: ignore[call-arg, arg-type]


def raise_if_known(found: Break, refused: Array | bool, name: str, order: int) -> Array:
    """Raise now if a break is known to bias the derivative. Otherwise say whether it does."""
    if holds_if_known(lambda x: ~x, refused) is False:
        cause = f"{name} may have a {'kink' if order else 'jump'} that they carry draws across, from {found}"
        advice = " If it has none, wrap it in jaxvariates.assume_continuous." * (order == 0)
        raise UnsupportedError((no_second_derivative if order else no_pathwise_gradient)(cause) + advice)
    return jnp.asarray(refused)


def any_of(flags: Any) -> Array | bool:
    return functools.reduce(operator.or_, map(jnp.any, flags), False)  # type: ignore[arg-type]


def refuse_breaks(
    value: Array,
    function: Function,
    name: str,
    base: Law | None = None,
    ends: Pair = (0.0, 1.0),
    is_cdf: bool = False,
) -> Array:
    """Guard draws that come from a function of a draw from `base`, or else of a point between the `ends`.

    A cdf's argument is the draw itself, which crosses each kink, even one that stays where it is.
    """

    def is_biased(order: int, inputs: Any, tangents: Any) -> Array | bool:
        (function, base, ends), (tangent, base_tangent, _) = inputs[0], tangents[0]
        low, high = ends if base is None else base._sanitized()._support()
        has_atoms = base is not None and base._kind.has_atoms
        point_moves = is_perturbed(base_tangent) or (is_cdf and order == 1)
        point = known if base is None else point_within((low, high), has_atoms)
        examined = Examination(function, tangent, point, point_moves, order)

        def is_crossed(found: Break) -> Array | bool:
            if (border := examined.border(found)) is None:
                signs = examined.has_needed_signs(found)
                return True if signs is False else jnp.logical_not(signs)
            first, last = (jnp.asarray(lax.stop_gradient(end))[..., None] for end in (low, high))
            inside = (first < border.place) & (border.place < last)
            if has_atoms and not found.is_pole:
                inside |= (border.place == first) | (border.place == last)
            return jnp.any(inside & border.jumps & (border.moves | point_moves))

        return any_of([raise_if_known(found, is_crossed(found), name, order) for found in examined.breaks()])

    if base is not None and base._kind.is_discrete:
        return value
    known, sources = point_within(ends), (function, base, lax.stop_gradient(ends))
    value = refuse_derivative(value, sources, "", functools.partial(is_biased, 0))
    return first_order_only(value, sources, "", functools.partial(is_biased, 1))


def has_steps(function: Function, order: int = 0) -> bool:
    """Whether a function, or its derivative, may jump at some point, other than through a pole."""
    analysis = function.program.analysed(Point(), order)[1]
    return any(not found.is_pole for found in analysis.breaks(analysis.graph.diffuse))


def refuse_jumps_of_sampler(value: Array, law: Any, sample: Callable) -> Array:
    """Guard draws that a user's own code makes, as sample(law, key)."""
    sampler = Function(
        lambda data: sample(law, as_key(data)), "sample", jax.ShapeDtypeStruct((2,), np.uint32)
    )
    return refuse_breaks(value, sampler, f"{type(law).__name__}.sample", ends=(-math.inf, math.inf))


def guarded_sampler(sample: Callable) -> Callable:
    """A user's `sample` method, which refuses a derivative that a jump in it would bias."""

    @functools.wraps(sample)
    def guarded(law: Any, key: Array, *arguments: Any, **keywords: Any) -> Any:
        x = sample(law, key, *arguments, **keywords)
        # Within a function that is analysed as a whole, this one is opened too.
        if marks.is_analysed.value or not (isinstance(x, jax.Array) and is_float(x) and is_traced(law)):
            return x
        return refuse_jumps_of_sampler(x, law, lambda law, key: sample(law, key, *arguments, **keywords))

    return guarded
