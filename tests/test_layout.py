import pytest

from scripts.check_layout import faults


@pytest.mark.parametrize(
    ("path", "source", "fault"),
    [
        ("numerics/a.py", "from jaxvariates.core import safe", "must not import jaxvariates.core.safe"),
        ("numerics/a.py", "import jax._src.core", "must not import jax._src"),
        ("methods/a.py", "class A(Distribution): ...\nclass B(A): ...", "B is a Distribution"),
        ("core/a.py", "if TYPE_CHECKING:\n    from jaxvariates.core.a import x", "form a cycle"),
        (
            "distributions/a.py",
            "from jaxvariates.core import gaps\nclass A(Family): ...",
            "from jaxvariates.extend",
        ),
        ("extras/a.py", "", "has no place"),
        ("numerics/a.py", "", "numerics must be a folder of both"),
    ],
)
def test_the_layout_check_finds(path, source, fault, tmp_path):
    file = tmp_path / "jaxvariates" / path
    file.parent.mkdir(parents=True)
    file.write_text(source)
    assert any(fault in found for found in faults(tmp_path / "jaxvariates"))
