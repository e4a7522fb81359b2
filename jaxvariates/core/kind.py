"""The facts about a law that the rest of the library asks for while tracing."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxvariates.jaxtools.dtypes import is_float


class Kind(NamedTuple):
    """What sort of values a law takes.

    `has_atoms` and `has_density` say whether some of the mass may lie on single points, and whether some
    may be spread out. A kind that is not `is_known` is a cautious guess about a user's class or callable.
    """

    is_integer: bool
    has_atoms: bool
    has_density: bool
    is_known: bool = True

    @property
    def is_continuous(self) -> bool:
        return not self.has_atoms

    @property
    def is_discrete(self) -> bool:
        return not self.has_density

    @property
    def is_mixed(self) -> bool:
        return self.has_atoms and self.has_density

    def as_dtype(self, dtype: np.dtype) -> "Kind":
        """The kind once the values are mapped one to one into `dtype`."""
        return self._replace(is_integer=False) if is_float(dtype) else self


CONTINUOUS = Kind(is_integer=False, has_atoms=False, has_density=True)
COUNTS = Kind(is_integer=True, has_atoms=True, has_density=False)
ATOMS = Kind(is_integer=False, has_atoms=True, has_density=False)
MIXED = Kind(is_integer=False, has_atoms=True, has_density=True)
UNKNOWN = MIXED._replace(is_known=False)


def kind_of_any(kinds: Iterable[Kind]) -> Kind:
    """The kind of a value that may come from any of these."""
    integer, atoms, density, known = zip(*kinds, strict=True)
    return Kind(all(integer), any(atoms), any(density), all(known))


class Traits(NamedTuple):
    """How the library should run a law's hooks."""

    # A draw costs less than gathering a position would, so it is made everywhere and never in blocks.
    cheap: bool = False
    # The blocks of rows to draw a large sample in, so that working arrays stay under three times its size.
    row_blocks: int = 1
    # The same under a scheme. Each block solves for a table of quantiles anew.
    scheme_blocks: int = 1
    # Its draws come from its parts' quantiles and not their samplers, so it takes the blocks of a scheme.
    inverts_parts: bool = False
    # Its tails are sums or integrals of many terms, so a table of its quantiles is filled from a coarser one.
    costly_tails: bool = False
    # Each law of a batch takes long to prepare for its first quantile, as a sum does for its lattice.
    costly_set_up: bool = False
    # Its tails differentiate cheaply in forward mode, so the slopes of many draws may come from a table.
    tabulates_slopes: bool = False
    # Its quantile gains digits if it is shifted to its median.
    fine_quantile: bool = False
    # How many uniforms `_from_uniforms` takes for one vector, along a leading axis. None for a scalar.
    uniforms: int | None = None
    # Whether the rules of the laws within this one, about derivatives and failures, apply to it too.
    has_parts: bool = True
    # Its cdf is a weighted sum of its parts', so its quantile may have kinks that theirs lack.
    blends_parts: bool = False
    # Whether `_log_prob` and `_log_tails` are right for any point, so that `safe` need not mask them.
    takes_any_point: bool = False
    # Its tails sum weights. They stay unmasked outside the support, which a weight of 0 would widen.
    sums_weights: bool = False
    # Its counts may pass the end of the integer range, where its hooks leave them.
    may_overflow: bool = False
