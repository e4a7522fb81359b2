"""What is known of each of JAX's primitives. One that is not listed here may jump anywhere."""

from collections.abc import Callable

import numpy as np
from scipy import special

# Each entry of the result is an entry of an operand. Any further operands are indices.
COPIES = frozenset(
    """broadcast_in_dim reshape squeeze expand_dims transpose rev slice concatenate split stack unstack tile
    pad copy copy_p device_put sharding_constraint reshard pvary name optimization_barrier reduce_precision
    stop_gradient row carry""".split()  # noqa: SIM905
)
LOOKUPS = "gather", "dynamic_slice"
UPDATES = "dynamic_update_slice", "scatter"
EXTREMES = "reduce_max", "reduce_min", "cummax", "cummin", "reduce_window_max", "reduce_window_min"
COMPARISONS: dict[str, Callable] = {
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
}

# Functions of one number that rise throughout their domains.
RISING: dict[str, Callable] = {
    **{name: getattr(np, name) for name in ("exp", "exp2", "expm1", "log", "log1p", "sqrt", "cbrt")},
    **{name: getattr(np, name) for name in ("sinh", "tanh", "asinh", "acosh", "atanh", "asin", "atan")},
    **{"logistic": special.expit, "erf": special.erf, "erf_inv": special.erfinv},
}
# Beyond these ends, a function is NaN.
DOMAINS = {
    **dict.fromkeys(("log", "sqrt", "rsqrt", "pow"), (0.0, np.inf)),
    **dict.fromkeys(("asin", "acos", "atanh", "erf_inv"), (-1.0, 1.0)),
    **{"log1p": (-1.0, np.inf), "acosh": (1.0, np.inf)},
}
# The elementwise functions that can be worked out for known numbers.
ON_NUMBERS: dict[str, Callable] = {
    **RISING,
    **{name: getattr(np, name) for name in ("abs", "sin", "cos", "tan", "acos", "cosh", "pow")},
    **{"erfc": special.erfc, "lgamma": special.gammaln, "rsqrt": lambda x: x**-0.5},
    **{"max": np.maximum, "min": np.minimum, "clamp": lambda low, x, high: np.clip(x, low, high)},
}

# What is made of these alone is either constant or almost never equal to a given number.
ANALYTIC = frozenset(
    {*COPIES, *LOOKUPS, *UPDATES, *RISING}
    | set(
        """add add_any sub neg mul div square integer_pow pow rsqrt sin cos tan acos cosh erfc lgamma digamma
        polygamma zeta igamma igammac regularized_incomplete_beta bessel_i0e bessel_i1e convert_element_type
        complex real imag conj reduce_sum reduce_prod reduce_window_sum cumsum cumprod cumlogsumexp
        dot_general conv_general_dilated fft scatter-add scatter_add scatter-sub scatter-mul scatter_mul
        cholesky triangular_solve custom_linear_solve draw random_gamma""".split()  # noqa: SIM905
    )
)
# Their real results are continuous in their real operands, but for the poles and cuts in `breaks.py`.
CONTINUOUS = ANALYTIC | {
    *EXTREMES,
    *("abs", "max", "min", "clamp", "select_n", "scatter-max", "scatter-min", "scatter_max", "scatter_min"),
    *("mixed", "library", "loop", "nextafter"),
}
# Of each of these only one result is continuous, which holds the values in order.
ORDERED_RESULT = {"sort": 0, "top_k": 0, "eigh": 1, "svd": 0}
