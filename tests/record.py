"""Record the first values of any sampler that has none yet: `python -m tests.record`.

The values that a key gives are part of the API, so this never changes an existing entry.
"""

import functools
import json
from pathlib import Path

import jax
import numpy as np

import jaxvariates as jv
from tests.catalogue import CASES
from tests.methods.test_rejection import METHODS
from tests.random.test_drop_in import LAWS

FILE = Path(__file__).with_name("recorded_values.json")
SIZE = 6


def _from_catalogue(case, key, dtype):
    return case.make(*(array[0] for array in case.arrays(dtype))).sample(key, SIZE)


SAMPLERS = {name: functools.partial(_from_catalogue, case) for name, case in CASES.items()}
SAMPLERS |= {name: lambda key, dtype, m=method: m(key, 2.0, SIZE) for name, method in METHODS.items()}
SAMPLERS |= {
    f"random.{name}": lambda key, dtype, n=name, a=arguments: getattr(jv.random, n)(key, shape=(SIZE,), **a)
    for name, (arguments, _) in LAWS.items()
}
SAMPLERS |= {
    f"scheme {s}": lambda key, dtype, s=s: jv.Uniform().sample(key, (SIZE, 2), scheme=s)
    for s in ("antithetic", "latin_hypercube", "sobol")
}
SAMPLERS |= {
    "Gamma-small": lambda key, dtype: jv.Gamma(0.3).sample(key, SIZE),
    "Poisson-large": lambda key, dtype: jv.Poisson(1e6).sample(key, SIZE),
    "Binomial-large": lambda key, dtype: jv.Binomial(10**6, 0.75).sample(key, SIZE),
    "alias-large": lambda key, dtype: jv.alias(key, jv.alias_table(np.arange(2**18 + 1, dtype=dtype)), SIZE),
    "Censored": lambda key, dtype: jv.Censored(jv.Normal(), 0.0).sample(key, SIZE),
    "Empirical": lambda key, dtype: jv.Empirical(np.arange(1000)).sample(key, SIZE),
    "random.multinomial": lambda key, dtype: jv.random.multinomial(key, 1000, np.array([0.25, 0.5, 0.25])),
    "random.categorical-rows": lambda key, dtype: jv.random.categorical(key, np.zeros((SIZE, 100))),
    "far offset": lambda key, dtype: jv.Uniform().sample(key, (2, 3), offset=2**63),
    "rbg key": lambda key, dtype: jv.Uniform().sample(
        jax.random.wrap_key_data(np.uint32([1, 2, 3, 4]), impl="rbg"), SIZE
    ),
    "expectation": lambda key, dtype: jv.expectation(key, lambda x: x, jv.Uniform(), 100).mean,
}


def values(name, dtype):
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return np.asarray(SAMPLERS[name](jax.random.key(2026, impl="threefry2x32"), dtype)).ravel()


def main():
    recorded = json.loads(FILE.read_text()) if FILE.exists() else {}
    for dtype in (np.float32, np.float64):
        with jax.enable_x64(dtype == np.float64):
            for name in SAMPLERS:
                if (entry := f"{name} {dtype.__name__}") not in recorded:
                    recorded[entry] = [json.loads(str(x).lower()) for x in values(name, dtype)]
    FILE.write_text(
        "{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(recorded.items())) + "\n}\n"
    )


if __name__ == "__main__":
    main()
