"""Time the accelerator that JAX finds, beside peers on the same device. Each row is saved as it ends.

With no accelerator, a few small rows run on the CPU.
"""

import argparse
import json
import sys
import time
from pathlib import Path

import jax
import numpy as np

from benchmarks import report
from benchmarks.device_rows import KERNEL, PARTS, Row, rows
from benchmarks.timing import MISSING, OURS, device_name, hardware, on_accelerator, seconds

# Contenders take this many turns, and in each they repeat their call for this many seconds.
_TURNS, _TURN = 5, 0.02
HEADER = """# Timed on {hardware}

Written by `python -m benchmarks.device` on JAX {jax}. Missing peers: {missing}.
[Accelerators](../../docs/accelerators.md) has the method.

A cell gives the microseconds for one draw of the whole size, then that time over ours, and then the seconds
of the first call. So a ratio above 1 means that we are faster.
"""


def measure(row: Row) -> dict[str, dict]:
    calls, results = {}, {}
    for name, prepare in row.contenders.items():
        try:
            set_up, call = seconds(prepare)
            results[name], calls[name] = {"first_call_s": set_up + seconds(call)[0]}, call
        except Exception as error:  # A peer that cannot make this row must not cost the others theirs.
            results[name] = {"error": f"{type(error).__name__}: {error}"[:500]}
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(_TURNS):
        for name, call in calls.items():
            end = time.perf_counter() + _TURN
            while time.perf_counter() < end:
                times[name].append(seconds(call)[0] / row.steps)
    for name, own in times.items():
        low, median, high = np.quantile(own, [0.25, 0.5, 0.75])
        results[name] |= {"us": 1e6 * median, "spread": (high - low) / median}
    return results


def _cells(results: dict[str, dict]) -> dict[str, str]:
    def cell(result: dict) -> str:
        if "error" in result:
            return "failed"
        ratio = result["us"] / results[OURS].get("us", np.nan)
        return f"{report.number(result['us'])}; {report.number(ratio)}x; {result['first_call_s']:.1f} s"

    return {name: cell(result) for name, result in results.items()}


def _save(run: dict, stem: Path) -> None:
    lines = [HEADER.format(**run | {"missing": ", ".join(run["missing"]) or "none"})]
    for part, saved in run["parts"].items():
        table = report.markdown([{"row": name} | _cells(results) for name, results in saved.items()])
        lines += [f"## {part.capitalize()}\n", *table, ""]
    Path(f"{stem}.json").write_text(json.dumps(run) + "\n")
    Path(f"{stem}.md").write_text("\n".join(lines))


def _run_part(part: str, run: dict, stem: Path, options: argparse.Namespace) -> bool:
    """Whether the part ended in time, with all of our own samplers working."""
    saved = run["parts"][part] = run["parts"].get(part, {}) if options.resume else {}
    end = time.monotonic() + 60 * options.minutes
    for row in rows(part, small=not (on_accelerator() or options.whole)):
        if row.name in saved:
            continue
        if time.monotonic() > end:
            print(f"{part}: OUT OF TIME; go on with --resume")
            return False
        for name in options.without:
            row.contenders.pop(name, None)
        saved[row.name] = results = measure(row)
        run["missing"] = sorted(MISSING)
        _save(run, stem)
        print(f"{part}: {row.name}", flush=True)
        for name, cell in _cells(results).items():
            print(f"    {name}: {cell}", results[name].get("error", ""), flush=True)
    return not any("error" in results.get(name, {}) for results in saved.values() for name in (OURS, KERNEL))


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.device", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--minutes", type=float, default=6.5, help="a part starts no row after this long")
    parser.add_argument("--resume", action="store_true", help="skip the rows that are saved")
    parser.add_argument("--whole", action="store_true", help="run every row, even on a CPU")
    parser.add_argument("--without", action="append", default=[], metavar="COLUMN", help="leave out a peer")
    parser.add_argument("--output", type=Path, default=Path(__file__).parent / "results")
    options = parser.parse_args(arguments)
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no part is named {', '.join(unknown)}; the parts are {', '.join(PARTS)}")
    options.output.mkdir(parents=True, exist_ok=True)
    stem = options.output / f"device-{device_name()}-jax-{jax.__version__}"
    earlier = Path(f"{stem}.json")
    parts = json.loads(earlier.read_text())["parts"] if earlier.exists() else {}
    run = {"hardware": hardware(), "jax": jax.__version__, "parts": parts}
    print(f"Timing JAX {jax.__version__} on {hardware()}. Cells: microseconds; time over ours; first call.")
    failed = [part for part in options.parts or PARTS if not _run_part(part, run, stem, options)]
    print(f"NOT FINISHED: {', '.join(failed)}" if failed else f"The results are in {stem}.md")
    return int(bool(failed))


if __name__ == "__main__":
    jax.config.update("jax_enable_compilation_cache", False)  # A first call must compile.
    sys.exit(main())
