"""What a Monte Carlo experiment returns."""

import dataclasses
from typing import Any

import jax


@dataclasses.dataclass(frozen=True)
class Estimate:
    """The result of `expectation` or `simulate`. It unpacks as a triple.

    Args:
        mean: The estimate, a pytree like the values of f.
        std_error: Its standard error, which carries no gradient.
        n: The number of draws that were used. It is an array only if a tolerance decided it under `jit`.
        effective_sample_size: Under importance sampling, Kish's (sum of weights)^2 / (sum of their squares).

    Example:
        >>> import jaxvariates as jv
        >>> mean, std_error, n = jv.Estimate(0.5, 0.01, 1000)
        >>> round(mean + 2 * std_error, 2)
        0.52
    """

    mean: Any
    std_error: Any
    n: Any
    effective_sample_size: Any = None

    def __iter__(self) -> Any:
        return iter((self.mean, self.std_error, self.n))


def _flatten(estimate: Estimate) -> tuple[list, int | None]:
    """A number of draws that is known is static."""
    known = estimate.n if isinstance(estimate.n, int) else None
    names = ["mean", "std_error", "effective_sample_size", *["n"] * (known is None)]
    return [(jax.tree_util.GetAttrKey(name), getattr(estimate, name)) for name in names], known


def _unflatten(n: int | None, fields: Any) -> Estimate:
    mean, error, effective_size, *traced_n = fields
    return Estimate(mean, error, traced_n[0] if traced_n else n, effective_size)


jax.tree_util.register_pytree_with_keys(Estimate, _flatten, _unflatten)
