import jaxvariates as jv
from jaxvariates import __main__ as demo


def test_a_failed_fit_gives_a_failing_exit_code(monkeypatch, capsys, tmp_path):
    wrong = demo.Example("crooked", "normal", lambda key: 1.05 * jv.box_muller(key, 50_000), jv.Normal())
    monkeypatch.setattr(demo, "examples", lambda n: [wrong] * 9)
    monkeypatch.setattr(demo, "differing_values", list)
    assert demo.main(["--plot", str(tmp_path / "fits.png")]) == 1
    assert "FAILED: the fit of crooked" in capsys.readouterr().out
    assert (tmp_path / "fits.png").read_bytes().startswith(b"\x89PNG")
