"""Check the accelerator that JAX finds: the released values, fits, gradients, arithmetic and the kernel.

Each part runs some of the tests, slow ones included, and saves each outcome as it comes. With no
accelerator, a few tests of each part run on the CPU.
"""

import argparse
import contextlib
import json
import os
import signal
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import jax

ROOT = Path(__file__).parent.parent
_VALUES = "tests/released/test_values.py::test_a_key_gives_its_recorded_values"
_FIT = "tests/distributions/test_contract.py::test_draws_fit_and_bad_traced_parameters_stay_in_place"
_GRADIENTS = "tests/distributions/test_gradients.py::test_every_parameter_of_every_"
_ARITHMETIC = "tests/engine/test_device_arithmetic.py"
_REJECTED = "Gamma or Beta or Poisson or Binomial or Dirichlet or Multinomial or Hyper or Mises or Zipf"


class Part(NamedTuple):
    """`only` and `on_cpu` choose among the tests, as pytest's -k does."""

    tests: list[str]
    on_cpu: str
    only: str = ""
    kernels: str = "0"


PARTS = {
    "values": Part([_VALUES], "[Gamma- or [Poisson-", "float32"),
    "values-64": Part([_VALUES], "[Gamma-", "float64"),
    "stored": Part(["tests/released/test_stored.py"], "[Gamma] or [Categorical]"),
    "fit": Part([_FIT], "-Normal] or -Binomial] or [Normal- or [Binomial-"),
    # A squeeze spares work only on a CPU.
    "methods": Part(["tests/methods"], "discrete_target or top_k", "not squeeze_spares"),
    "gradients": Part(
        [_GRADIENTS + "continuous_law", _GRADIENTS + "count"], "-Gamma] or [Gamma- or [Poisson]"
    ),
    "arithmetic": Part([_ARITHMETIC], "[systematic] or [alias] or repeated", "not two_runs"),
    "repeats": Part([_ARITHMETIC], "[Beta]", "two_runs"),
    "kernel": Part(["tests/engine/test_kernel.py"], "one_variate"),
    "kernel-values": Part([_VALUES], "[Gamma-float32", _REJECTED, kernels="1"),
}


class Outcomes:
    """A part's saved outcomes. As a plugin of pytest, it adds to them and skips what has passed."""

    def __init__(self, path, writes=False):
        self.path, self.writes = Path(path), writes
        lines = self.path.read_text().splitlines()
        self.by_test = {line["test"]: line for line in map(json.loads, lines)}

    def having(self, outcome):
        return {test: line for test, line in self.by_test.items() if line["outcome"] == outcome}

    def pytest_collection_modifyitems(self, items):
        passed = self.having("passed")
        items[:] = [item for item in items if item.nodeid not in passed]

    def pytest_runtest_logreport(self, report):
        if self.writes and (report.when == "call" or not report.passed):
            line = {"test": report.nodeid, "outcome": report.outcome, "details": report.longreprtext}
            with self.path.open("a") as file:
                print(json.dumps(line), file=file)


def pytest_configure(config):
    is_worker = hasattr(config, "workerinput")
    config.pluginmanager.register(Outcomes(os.environ["DEVICE_CHECK_OUTCOMES"], writes=not is_worker))


def _run_for(minutes, command, settings):
    """The exit code, or None if the time ran out. No worker outlives the call."""
    process = subprocess.Popen(command, cwd=ROOT, env=os.environ | settings, start_new_session=True)
    try:
        return process.wait(60 * minutes)
    except subprocess.TimeoutExpired:
        return None
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def check(name, part, options):
    """Run a part, and say whether it passed."""
    path = options.output.resolve() / f"{name}.jsonl"
    path.open("a" if options.resume else "w").close()
    choices = [part.only, part.on_cpu if jax.default_backend() == "cpu" and not options.whole else ""]
    chosen = " and ".join(f"({choice})" for choice in choices if choice)
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "--no-summary", "-p", "tests.device"]
    command += ["-n", str(options.workers), "-m", "", "-k", chosen, *part.tests]
    settings = {"DEVICE_CHECK_OUTCOMES": str(path), "JAXVARIATES_KERNELS": part.kernels}
    code = _run_for(options.minutes, command, settings)

    outcomes = Outcomes(path)
    passed, failed, skipped = map(outcomes.having, ("passed", "failed", "skipped"))
    for test, line in failed.items():
        print(f"\nDIFFERS: {test}\n{line['details']}")
    # Pytest exits with 5 when it has no test to run.
    is_good = not failed and (code == 0 or (code == 5 and bool(passed)))
    ending = "passed" if is_good else "OUT OF TIME; go on with --resume" if code is None else "FAILED"
    print(
        f"\n{name}: {ending} ({len(passed)} agree, {len(failed)} differ, {len(skipped)} skipped)", flush=True
    )
    return is_good


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m tests.device", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--minutes", type=float, default=7.5, help="the time limit of each part")
    parser.add_argument("--resume", action="store_true", help="skip the tests that are saved as passed")
    parser.add_argument("--whole", action="store_true", help="run every test, even on a CPU")
    parser.add_argument("--workers", type=int, default=min(16, os.cpu_count()))
    parser.add_argument("--output", type=Path, default=ROOT / "build" / "device-check")
    options = parser.parse_args(arguments)
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no part is named {', '.join(unknown)}; the parts are {', '.join(PARTS)}")
    # The workers share the device, so none may take most of its memory at once.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    print(f"Checking JAX {jax.__version__} on {jax.devices()[0].device_kind}.", flush=True)
    options.output.mkdir(parents=True, exist_ok=True)
    failed = [name for name in options.parts or PARTS if not check(name, PARTS[name], options)]
    print(f"NOT PASSED: {', '.join(failed)}" if failed else "Every part passed.")
    if jax.default_backend() == "cpu":
        print("JAX found no accelerator, so only the CPU was checked.")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
