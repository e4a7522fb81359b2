import contextlib
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.catalogue import CASES
from tests.helpers import heavy, slow

# Together, the calls of one of these would come close to the time limit.
SUMMED = ("Sum", "Sum-counts", "Compound")


@contextlib.contextmanager
def started(*arguments, devices, script="on_devices"):
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    command = [sys.executable, "-m", f"tests.engine.{script}", *map(str, arguments)]
    with subprocess.Popen(
        command, cwd=Path(__file__).parents[2], env=environment, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def assert_succeeds(process):
    errors = process.communicate(timeout=600)[1]
    assert process.returncode == 0, errors[-3000:]


@pytest.mark.parametrize(
    "check",
    [
        heavy("device_counts"),
        slow("samplers"),
        heavy("sharded_parameters"),
        heavy("inside_shard_map"),
        heavy("beyond_the_limit"),
    ],
)
def test_on_eight_simulated_devices(check):
    with started(check, devices=8) as process:
        assert_succeeds(process)


@pytest.mark.parametrize(
    "checks",
    [
        heavy(
            [
                "explicit_axes Gamma keys",
                "explicit_axes Categorical log_prob",
                "explicit_axes MultivariateNormal log_prob",
            ],
            id="explicit",
        ),
        heavy(["automatic_axes Gamma 400000"], id="automatic"),
        slow(["automatic_axes Beta 1000000", "both_axes_of_a_matrix"], id="blocks"),
        *(slow([f"many_quantiles {name}"], id=f"quantiles-{name}") for name in ("Gamma", "Poisson")),
        heavy(["batches_in_chunks"], id="chunks"),
        slow(["a_truncation_at_many_points"], id="truncation"),
        slow(["pipelines"], id="pipelines"),
        heavy(["decoding Auto vocabulary"], id="decoding"),
        *(
            slow([f"decoding {how}"], id=f"decoding-{how}")
            for how in ("Auto batch", "Explicit batch", "Explicit vocabulary")
        ),
        *(slow([f"a_table_of_split_rows {kind}"], id=f"split-rows-{kind}") for kind in ("Auto", "Explicit")),
        slow(["a_simulation"], id="simulation"),
        slow(["a_density_that_closes_over_sharded_data"], id="closure"),
        *(slow([f"explicit_axes {name} all"], id=f"explicit-{name}") for name in CASES if name not in SUMMED),
        *(
            slow([f"explicit_axes {name} {call}"], id=f"explicit-{name}-{call}")
            for name in SUMMED
            for call in ("keys", "parameters", "log_prob", "moments", "cdf", "quantile", "shard_map")
        ),
        *(
            slow([f"automatic_axes {name}"], id=f"automatic-{name}")
            for name, case in CASES.items()
            if case.batched
        ),
    ],
)
def test_contracts_on_four_simulated_devices(checks):
    with started(*checks, devices=4, script="sharded_contracts") as process:
        assert_succeeds(process)


@pytest.mark.heavy
def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with (
        started("two_processes", port, 0, devices=1) as first,
        started("two_processes", port, 1, devices=1) as second,
    ):
        assert_succeeds(first)
        assert_succeeds(second)
