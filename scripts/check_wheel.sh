#!/usr/bin/env bash
# Build a wheel, install it in a new environment, and run the demo from outside the checkout.
set -euo pipefail
python=$1
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

"$python" -m build --outdir "$scratch/dist" . >"$scratch/build.log" 2>&1 || { cat "$scratch/build.log"; exit 1; }
cd "$scratch"
"$python" -m venv environment
environment/bin/python -m pip install --quiet dist/*.whl
environment/bin/python -m jaxvariates
# The data files must be in the wheel too.
environment/bin/python -c '
import importlib.resources, jax, jaxvariates as jv
assert importlib.resources.files(jv).joinpath("py.typed").is_file()
jv.Uniform().sample(jax.random.key(0), 4, scheme="sobol")'
