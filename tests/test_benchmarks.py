"""The benchmarks on an accelerator, which is mocked."""

import json
from types import SimpleNamespace

import jax

from benchmarks import __main__ as command
from benchmarks import compiled_program, device, timing
from benchmarks.device_rows import Row

MODULE = """
%step (x: f32[8]) -> f32[8] {
  %x = f32[8]{0} parameter(0)
  ROOT %y = f32[8]{0} fusion(%x), kind=kLoop
}
ENTRY %main (a: f32[8]) -> f32[8] {
  %a = f32[8]{0} parameter(0)
  %b = f32[8]{0} while(%a), body=%step, backend_config={"known_trip_count":{"n":"3"}}
  ROOT %c = f32[8]{0} while(%b), body=%step
}
"""


def test_a_gpus_results_have_its_name_and_pytorch_runs_on_it(monkeypatch):
    events = []
    cuda = SimpleNamespace(is_available=lambda: True, synchronize=lambda: events.append("waited"))
    monkeypatch.setattr(
        timing, "optional", lambda _: SimpleNamespace(cuda=cuda, set_default_device=events.append)
    )
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "devices", lambda: [SimpleNamespace(device_kind="NVIDIA H100 80GB HBM3")])
    assert command.results_name().startswith("nvidia-h100-80gb-hbm3-jax-") and "H100" in command.hardware()
    assert timing.torch_on_device()
    timing.in_torch(lambda: events.append("drew")).prepare()()
    assert events == ["cuda", "drew", "waited"]
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    assert timing.torch_on_device() is None


def test_kernels_and_bytes_are_counted_through_loops():
    assert compiled_program.launches(MODULE).tolist() == [[3, 1], [3 * 64, 64]]


def test_a_peer_that_fails_is_recorded_and_a_sampler_of_ours_fails_the_run(monkeypatch, tmp_path):
    def broken():
        raise MemoryError("no room")

    works = lambda: lambda: None
    found = [Row("peer", 1, {timing.OURS: works, "CuPy": broken}), Row("ours", 1, {timing.OURS: broken})]
    for count, code in ((1, 0), (2, 1)):
        monkeypatch.setattr(device, "rows", lambda *_, count=count, **__: found[:count])
        assert device.main(["gamma", "--resume", "--output", str(tmp_path)]) == code
    saved = json.loads(next(tmp_path.glob("*.json")).read_text())["parts"]["gamma"]
    assert saved["peer"]["CuPy"] == {"error": "MemoryError: no room"} and saved["peer"][timing.OURS]["us"] > 0
    assert device.main(["gamma", "--minutes", "-1", "--output", str(tmp_path)]) == 1
