"""Find the draws that share randomness. A score is right only for a draw that shares none.

A draw's address is its key and its range of rows. However the keys were made, a run of the program that
lists its addresses shows whether two overlap. The compiler drops all of that run but the making of keys.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.jaxtools.control import scan
from jaxvariates.jaxtools.interpreter import called_program, scan_operands, walk, while_operands
from jaxvariates.montecarlo.flow import Draw, Flow, has_draws
from jaxvariates.montecarlo.foreign_draws import unseen_random_bits
from jaxvariates.numerics.wide import Wide
from jaxvariates.programs import primitives
from jaxvariates.programs.function import Function
from jaxvariates.programs.graph import Place, Value, reached
from jaxvariates.programs.marks import DRAW, Site
from jaxvariates.programs.retracing import rebind

# A `while_loop` is followed for this many iterations, whatever its test says: in one run, and in each of
# many. Loops within loops share that number, but each gets the least.
_ITERATIONS_IN_ONE_RUN, _ITERATIONS_IN_EVERY_RUN, _LEAST_ITERATIONS = 2**12, 2**4, 4
_DRAWS = "draw", "mixed", "count"
# Steps that give different results for different operands, or are hashes.
_ONE_TO_ONE = {*primitives.COPIES, "convert_element_type", "add", "loop"}


class Sharing(NamedTuple):
    """The draws to compare, each with its place, whether it is scored, and a number for its law and shape."""

    draws: tuple[tuple[Place, bool, int], ...]
    # Whether a key depends on what was drawn, so that each run must be checked.
    varies: bool


def _sources(draw: Draw) -> list[Value]:
    """Its key and its offset."""
    _, key, rest = draw.site.parts(draw.operands)
    return key + rest if draw.site.request else key


def _behind(values: list[Value]) -> set[Value]:
    """What a key is made of. A loop's last state counts as any other of its states."""
    return reached(values, lambda x: () if x.op in _DRAWS else x.inputs[: 1 if x.op == "loop" else None])


def _is_random(value: Value) -> bool:
    """Unsigned words from the library are parts of keys, and not draws."""
    is_number = value.op in (*_DRAWS, "library", "steps") and value.aval.dtype != np.uint32
    return is_number or value.op == "random_bits"


def _repeats_late(draw: Draw) -> bool:
    """Whether the first iterations of a `while_loop` may be no guide to the later ones.

    They are a guide if each key comes from a chain of hashes, or from a counter that only grows.
    """
    made = _behind(_sources(draw))
    changing = {x for x in made if x.op == "carry" and x.scope.within("while")}
    for value in sorted(made, key=lambda x: x.number):
        if changing.intersection(value.inputs) and value.scope.within("while"):
            is_scaled = value.op == "mul" and any(x.op == "known" for x in value.inputs)
            is_hash = value.op.startswith("random_") or (value.op == "library" and not _is_random(value))
            is_regular = value.op in _ONE_TO_ONE or is_hash or is_scaled
            moves_keys = value.op in ("select_n", *primitives.LOOKUPS) and not jnp.issubdtype(
                value.aval.dtype, jnp.signedinteger
            )
            if not (is_regular or moves_keys or value.is_declared_continuous):
                return True
            changing.add(value)
    return any(_is_random(x) and x.scope.within("while") for x in made)


def _neighbours(scored: list[Draw], flow: Flow) -> list[Draw]:
    """The draws that could share randomness with these. JAX's samplers and ours never do."""
    sources = {draw.site.is_foreign for draw in scored}
    return [draw for draw in flow.draws if draw.value in flow.live and draw.site.is_foreign in sources]


def why_key_is_doubted(draw: Draw, flow: Flow) -> str | None:
    if flow.inputs[-1] not in _behind(_sources(draw)):
        return "its key does not come from the program's argument"
    if draw.site.is_foreign and (unseen := unseen_random_bits(flow)):
        return f"the jax.random sampler at {unseen.line} may share its key. Use jaxvariates.random"
    if doubted := next(filter(_repeats_late, _neighbours([draw], flow)), None):
        return (
            f"the keys of the draw at {doubted.value.line} may repeat in the iterations of a while_loop. "
            "Split the key at each iteration, or fold in the number of the iteration"
        )
    return None


def plan_sharing(flow: Flow, scored: list[Draw]) -> Sharing | None:
    """None if there is nothing to check."""
    live = _neighbours(scored, flow)
    if not scored or (
        len(live) == 1
        and not (
            live[0].site.batches or live[0].site.has_positions or live[0].value.scope.within("scan", "while")
        )
    ):
        return None
    kinds: dict = {}

    def kind(site: Site) -> int:
        label = (
            site.structure.children()[0],
            site.request and site.request._replace(shape=site.request.shape[1:]),
        )
        return kinds.setdefault(label, len(kinds))

    places = {draw.value.scope.place for draw in scored}
    draws = tuple((x.value.scope.place, x.value.scope.place in places, kind(x.site)) for x in live)
    return Sharing(draws, any(map(_is_random, _behind([x for draw in live for x in _sources(draw)]))))


class _Addresses(NamedTuple):
    """A column for each call of a draw. Two of one `group` have been compared already."""

    # The two words of the key, and the two of the first row.
    words: Array
    # How many rows, and the draw's number in `Sharing.draws`.
    facts: np.ndarray
    group: np.ndarray


_NONE = _Addresses(np.zeros((4, 0), np.uint32), np.zeros((2, 0), np.int64), np.zeros(0, np.int32))  # type: ignore[arg-type]


def _joined(parts: list[_Addresses]) -> _Addresses:
    starts = np.cumsum([0, *(len(part.group) for part in parts)])
    return _Addresses(
        jnp.concatenate([_NONE.words, *(part.words for part in parts)], axis=1),
        np.concatenate([_NONE.facts, *(part.facts for part in parts)], axis=1),
        np.concatenate(
            [_NONE.group, *(part.group + start for part, start in zip(parts, starts, strict=False))]
        ),
    )


def _address(site: Site, law: Any, key: Array, offset: Any) -> Array:
    first = offset if site.request and offset is not None else (np.uint32(0), np.uint32(0))
    return jnp.stack(jnp.broadcast_arrays(*site.root(key).key, *first), axis=-1)


class _Listing:
    def __init__(self, sharing: Sharing) -> None:
        self.varies = sharing.varies
        self.numbers = {place: i for i, (place, _, _) in enumerate(sharing.draws)}
        self.is_scored, self.kinds = (np.array(x) for x in list(zip(*sharing.draws, strict=True))[1:])

    def overlap(self, found: _Addresses) -> Array:
        """The number of a scored draw that overlaps another, or -1."""
        rows, draws = found.facts
        if len(draws) < 2 or not self.is_scored[draws].any():
            return jnp.array(-1, jnp.int32)
        *words, order = lax.sort((*found.words, jnp.arange(len(draws), dtype=jnp.int32)), num_keys=4)
        table = np.stack([rows, self.kinds[draws], found.group, np.where(self.is_scored[draws], draws, -1)])
        rows, kinds, groups, scored = jnp.asarray(table.astype(np.int32))[:, order]
        same_key = (jnp.diff(words[0]) == 0) & (jnp.diff(words[1]) == 0)
        gap = Wide(words[2][1:], words[3][1:]).minus(Wide(words[2][:-1], words[3][:-1]))
        # Different laws lay their rows out differently, so only those of one law can be told apart.
        meet = (gap.high == 0) & (gap.low < rows[:-1].astype(jnp.uint32)) | (jnp.diff(kinds) != 0)
        key_number = jnp.cumsum(jnp.append(0, ~same_key).astype(jnp.int32))

        def of_key(x: Array) -> Array:
            return jax.ops.segment_max(x.astype(jnp.int32), key_number, len(draws), indices_are_sorted=True)

        is_shared = (of_key(jnp.append(meet & same_key, False)) > 0) & (of_key(groups) > -of_key(-groups))
        return jnp.max(jnp.where(is_shared, of_key(scored), -1))

    def program(
        self, program: Any, inputs: list, place: Place, iterations: int
    ) -> tuple[list, _Addresses, Array]:
        """The results, the addresses, and any overlap that was found within a branch."""
        parts, overlap = [], jnp.array(-1, jnp.int32)

        def apply(number: int, step: Any, operands: list) -> list:
            nonlocal overlap
            if not has_draws(step) or step.primitive.name == "shard_map":
                return rebind(step, operands) if step.outvars else []
            outputs, found, own = self.step(step, operands, (*place, number), iterations)
            parts.append(found)
            overlap = jnp.maximum(overlap, own)
            return outputs

        return walk(program, inputs, apply), _joined(parts), overlap

    def step(self, step: Any, operands: list, place: Place, iterations: int) -> tuple[list, _Addresses, Any]:
        op, settings = step.primitive.name, step.params
        if step.primitive is DRAW:
            site, operands = settings["site"], list(map(jnp.asarray, operands))
            drawn = site.drawn(*operands) if self.varies else [jnp.zeros_like(x.aval) for x in step.outvars]
            if place not in self.numbers:
                return drawn, _NONE, -1
            words = site.mapped(partial(_address, site), *operands).reshape(-1, 4).T
            has_rows = site.request and site.request.shape and not site.has_positions
            rows = site.request.shape[0] if has_rows else 1
            facts = np.tile([[rows], [self.numbers[place]]], words.shape[1])
            return drawn, _Addresses(words, facts, np.arange(words.shape[1])), -1
        if op == "cond":  # Only one branch is taken, so two branches may share a key.
            branches = enumerate(settings["branches"])
            results, parts, own = zip(
                *(self.program(b, operands[1:], (*place, i), iterations) for i, b in branches), strict=True
            )
            found, overlap = _joined(list(parts)), jnp.max(jnp.array([*own, *map(self.overlap, parts)]))
            outputs = [
                lax.select_n(operands[0], *map(jnp.asarray, cases)) for cases in zip(*results, strict=True)
            ]
            return outputs, found._replace(group=0 * found.group), overlap
        if op == "scan":
            fixed, first, rows = scan_operands(settings, operands)
            way = -1 if settings["reverse"] else 1
            loop = settings["jaxpr"], fixed, first, [x[::way] for x in rows], settings["length"]
            outputs, found, overlap = self.loop(*loop, place, iterations)
            return outputs[: len(first)] + [y[::way] for y in outputs[len(first) :]], found, overlap
        if op == "while":
            _, fixed, first = while_operands(settings, operands)
            return self.loop(
                settings["body_jaxpr"],
                fixed,
                first,
                [],
                max(iterations, _LEAST_ITERATIONS),
                place,
                iterations,
            )
        return self.program(called_program(step), operands, place, iterations)

    def loop(
        self, body: Any, fixed: list, first: list, rows: list, length: int, place: Place, iterations: int
    ) -> tuple[list, _Addresses, Any]:
        seen = []

        def iterate(state: list, row: list) -> tuple[list, tuple]:
            outputs, found, overlap = self.program(
                body, fixed + state + row, place, iterations // max(length, 1)
            )
            seen.append(found._replace(words=_NONE.words))
            return outputs[: len(first)], (outputs[len(first) :], found.words, overlap)

        last, (stacked, words, overlaps) = scan(iterate, first, rows, length)
        _, facts, group = seen[-1]
        groups = (group + len(group) * np.arange(length)[:, None]).ravel()
        found = _Addresses(jnp.moveaxis(words, 0, 1).reshape(4, -1), np.tile(facts, length), groups)
        return last + stacked, found, jnp.max(overlaps, initial=-1)


def shared_draw(function: Function, sharing: Sharing, key_data: Array) -> Array:
    """In the run with this key, the number of a scored draw that shares randomness, or -1."""
    listing, inputs = (
        _Listing(sharing),
        lax.stop_gradient([*function.captured, *function.numbers, key_data]),
    )
    iterations = _ITERATIONS_IN_EVERY_RUN if sharing.varies else _ITERATIONS_IN_ONE_RUN
    _, found, overlap = listing.program(function.program.jaxpr, inputs, (), iterations)
    return jnp.maximum(overlap, listing.overlap(found))
