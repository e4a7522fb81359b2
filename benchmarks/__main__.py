"""Run jaxvariates and its peers in turns, and write JSON, a table and charts."""

import argparse
import json
import re
from pathlib import Path

import jax

from benchmarks import families, inversion, laws, methods, pipelines, report, serving, usage
from benchmarks.studies import STUDIES
from benchmarks.timing import MISSING, device_name, hardware, measure, on_accelerator


def results_name() -> str:
    """A CPU's results are named for JAX's version alone, and an accelerator's for the device as well."""
    name = f"jax-{jax.__version__.rsplit('.', 1)[0]}"
    return f"{device_name()}-{name}" if on_accelerator() else name


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "filter", nargs="?", default="", help="a regular expression for 'section: row', or for a study's name"
    )
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument(
        "--output",
        type=Path,
        help="a folder; by default only an unfiltered run is saved, in benchmarks/results",
    )
    options = parser.parse_args()
    print("Running on", hardware())
    wanted = re.compile(options.filter, re.IGNORECASE).search
    command = f"make bench FILTER='{options.filter}'" if options.filter else "make bench"
    run: dict = {
        "jax": jax.__version__,
        "hardware": hardware(),
        "command": command,
        "rows": [],
        "studies": {},
    }
    for row in (
        *families.rows(),
        *methods.rows(),
        *inversion.rows(),
        *usage.rows(),
        *pipelines.rows(),
        *serving.rows(),
        *laws.rows(),
    ):
        if wanted(f"{row.section}: {row.name}"):
            run["rows"].append(measure(row, options.rounds))
            print(
                f"{row.section}:",
                "; ".join(
                    f"{k} {report.number(v)}" for k, v in report.line(run["rows"][-1]).items() if v
                ).removeprefix("row "),
                flush=True,
            )
    for name, study in STUDIES.items():
        if wanted(name):
            run["studies"][name] = {"about": study.__doc__, "rows": study()}
            print(name, *report.markdown(run["studies"][name]["rows"]), sep="\n", flush=True)
    if not run["rows"] and not run["studies"]:
        parser.error(f"no row or study matches {options.filter!r}")
    run["missing"] = sorted(MISSING)
    print("Missing peers:", ", ".join(run["missing"]) or "none")
    if folder := options.output or (None if options.filter else Path(__file__).parent / "results"):
        folder.mkdir(parents=True, exist_ok=True)
        stem = folder / results_name()
        Path(f"{stem}.json").write_text(json.dumps(run, default=float) + "\n")
        Path(f"{stem}.md").write_text(report.table(run))
        report.charts(run, stem)


if __name__ == "__main__":
    main()
