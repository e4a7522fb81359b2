"""Add to the records whatever they lack: `python -m tests.released.record [values] [stored] [interface]`.

What is released must not change, so this never changes an entry that exists.
"""

import json
import pickle
import sys
from pathlib import Path

import jax
import numpy as np

from tests.released import stored
from tests.released.digest import digest
from tests.released.interface import interface
from tests.released.samplers import SAMPLERS

RECORDS = Path(__file__).with_name("records")
# The files of stored distributions, oldest first. Today's code writes the format of the last.
FORMATS = "stored", "stored-format-2"


def load(name):
    path = RECORDS / f"{name}.npz"
    return dict(np.load(path)) if path.exists() else {}


def _is_exact(name, draws, dtype):
    """These counts are floors of floats. In the thousands, a float32's rounding often decides the unit."""
    floored = name.startswith(("Geometric", "NegativeBinomial", "Zipf", "LogSeries"))
    return draws.dtype.kind in "biu" and not (floored and dtype == np.float32 and draws.max() > 2**12)


def record_values():
    for dtype in map(np.dtype, ("float32", "float64")):
        records = load(f"values-{dtype}")
        with jax.enable_x64(dtype == np.float64):
            for name, sampler in SAMPLERS.items():
                if not records.keys() >= set(sampler.entries(name)):
                    for label, draws in sampler.runs(dtype):
                        records.setdefault(f"{name}({label})", digest(draws, _is_exact(name, draws, dtype)))
                    jax.clear_caches()
                    np.savez_compressed(RECORDS / f"values-{dtype}.npz", **records)


def record_stored():
    records = load(FORMATS[-1])
    for name, make in stored.STORED.items():
        if f"{name}/draws" not in records:
            law = make(1.0)
            records[f"{name}/draws"] = stored.draws(law)
            records |= {f"{name}/leaves/{path}": leaf for path, leaf in stored.named_leaves(law).items()}
            try:
                records[f"{name}/pickle"] = np.frombuffer(pickle.dumps(law), np.uint8)
            except (pickle.PicklingError, AttributeError, TypeError) as error:
                print(f"{name} does not pickle: {error}")
    np.savez_compressed(RECORDS / f"{FORMATS[-1]}.npz", **records)


def record_interface():
    path = RECORDS / "interface.json"
    records = interface() | (json.loads(path.read_text()) if path.exists() else {})
    lines = (f"{json.dumps(name)}: {json.dumps(arguments)}" for name, arguments in sorted(records.items()))
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("values", "stored", "interface"):
        globals()[f"record_{part}"]()
