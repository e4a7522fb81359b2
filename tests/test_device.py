"""The command that checks a device says what differs, keeps to its time, and goes on where it stopped."""

import pytest

from tests import device

TESTS = """
import pathlib, time
STATE = pathlib.Path(__file__).with_suffix(".state")

def test_first():
    assert STATE.read_text() == "first run"

def test_second():
    assert STATE.read_text() != "first run", "a wrong digest"

def test_third():
    time.sleep(600 * (STATE.read_text() == "first run"))
"""


@pytest.mark.heavy
def test_a_difference_and_a_hang_fail_the_check_and_it_resumes(monkeypatch, tmp_path, capsys):
    (tmp_path / "test_toy.py").write_text(TESTS)
    monkeypatch.setattr(device, "PARTS", {"toy": device.Part([str(tmp_path / "test_toy.py")], "")})
    options = ["--workers", "1", "--output", str(tmp_path)]
    (tmp_path / "test_toy.state").write_text("first run")
    assert device.main([*options, "--minutes", "0.4"]) == 1
    printed = capsys.readouterr().out
    assert "a wrong digest" in printed and "OUT OF TIME; go on with --resume (1 agree, 1 differ" in printed
    (tmp_path / "test_toy.state").write_text("second run")
    assert device.main([*options, "--resume"]) == 0
    assert "toy: passed (3 agree, 0 differ" in capsys.readouterr().out
