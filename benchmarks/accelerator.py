"""Count and compile each family and method for an H100, beside `jax.random`. Nothing is timed."""

import argparse
import re
from pathlib import Path
from typing import Any

import jax

from benchmarks import families, methods, report
from benchmarks.compiled_program import cost, h100s
from benchmarks.simulated_device import simulated
from benchmarks.timing import KEY, OURS, Contender

SECTIONS = "float32", "a parameter for each position", "methods", "against an ideal"
HEADER = """# Compiled for an H100

Written by `make accelerator` on JAX {version}, for 10^6 float32 variates. **Nothing here was timed.**
Each cell gives ours, and then `jax.random`'s. [Accelerators](../../docs/accelerators.md) has the method.

- Kernels and bytes are what always runs, + one pass through the loops and branches that may.
- Bytes and working memory are multiples of the output.
"""


def _cells(contender: Contender, device: Any) -> dict[str, str]:
    assert contender.program
    function, arguments = contender.program[0], (KEY, *jax.device_put(contender.program[1]()))
    found = cost(function, arguments, device)

    def pair(values: Any) -> str:
        return " + ".join(map(report.number, values if values[1] else values[:1]))

    return {
        "waits": str(simulated(function)(*arguments)[1].waits),
        "kernels": pair(found.kernels),
        "bytes moved": pair((found.bytes_moved / found.output).round(1)),
        "working memory": f"{found.working_memory / found.output:.1f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accelerator", description=__doc__)
    parser.add_argument("filter", nargs="?", default="", help="a regular expression for 'section: row'")
    wanted, device, sections = parser.parse_args().filter, h100s(), {}
    for row in (*families.rows(same_size=True), *methods.rows()):
        if row.section in SECTIONS and re.search(wanted, f"{row.section}: {row.name}", re.IGNORECASE):
            found = row.contenders()
            both = [_cells(found[name], device) for name in (OURS, "jax.random") if name in found]
            line = {"row": row.name} | {name: "; ".join(x[name] for x in both) for name in both[0]}
            sections.setdefault(row.section, []).append(line)
            print(f"{row.section}:", " | ".join(f"{name} {cell}" for name, cell in line.items()), flush=True)
            jax.clear_caches()
    if not sections:
        parser.error(f"no row matches {wanted!r}")
    if not wanted:
        tables = (
            "\n".join([f"## {name.capitalize()}\n", *report.markdown(rows), ""])
            for name, rows in sections.items()
        )
        text = "\n".join([HEADER.format(version=jax.__version__), *tables])
        (Path(__file__).parent / "results" / "compiled-for-h100.md").write_text(text)


if __name__ == "__main__":
    main()
