"""The polar method (Marsaglia and Bray, 1964): two normals from a point in the unit disc.

No set-up and no trigonometry. It accepts pi / 4 of its points.
"""

from typing import Any

import jax.numpy as jnp

from jaxvariates.core import engine, sampling
from jaxvariates.core.function import dtype_for
from jaxvariates.core.stream import Stream
from jaxvariates.methods.box_muller import BoxMuller
from jaxvariates.methods.screening import summarize
from jaxvariates.special.arrays import Array, Shape, fail_unless, lookup
from jaxvariates.special.elementary import log


class Polar(BoxMuller):
    def _point_in_square(self, stream: Stream) -> tuple[Array, ...]:
        """The tails lie at the centre, so that is where the uniforms' precise ends are put."""
        x, y = (jnp.where(u.upper, 2, -2) * u.tail for u in stream.pair(self.dtype))
        return x, y, x * x + y * y

    def _accepting_round(self, stream: Stream) -> Array:
        def attempt(stream: Stream, number: Array, _: None) -> Array:
            square = self._point_in_square(stream)[2]
            return fail_unless((square < 1) & (square > 1e-35), jnp.broadcast_to(number, stream.shape))

        # An attempt costs less than gathering, so three are made everywhere.
        return engine.retry(attempt, stream, None, whole_rounds=3)

    def _draw_recorded(self, stream: Stream) -> tuple[Array, Array]:
        pairs, odd = stream.pairs()
        if stream.index is None and stream.start is None:  # One run of the loop serves both of a pair.
            once = stream.replace(shape=(2 * -(-stream.size // 4),))  # An even length vectorises.
            rounds = lookup(self._accepting_round(once), pairs.indices())
        else:
            rounds = self._accepting_round(pairs)
        x, y, square = self._point_in_square(pairs.fold(rounds))
        return jnp.where(odd, y, x) * jnp.sqrt(-2 * log(square) / square), 4 * rounds

    def _draw(self, stream: Stream) -> Array:
        return self._draw_recorded(stream)[0]


def polar(
    key: Array,
    shape: int | Shape = (),
    *,
    return_info: bool = False,
    dtype: Any = None,
    offset: Any = 0,
    out_sharding: Any = None,
) -> Any:
    """Draw standard normals. Flat positions 2i and 2i + 1 come from one accepted point.

    >>> polar(jax.random.key(0), 5).shape
    (5,)
    """
    result = sampling.sample(
        Polar(dtype_for(dtype)),
        key,
        shape,
        dtype,
        offset=offset,
        out_sharding=out_sharding,
        with_record=return_info,
    )
    return (result[0], summarize(result[1], 1)) if return_info else result
