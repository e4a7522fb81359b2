"""The protocol stays short, and every law can be found from the file names."""

import inspect
import pickle
import re
import subprocess
import sys
from pathlib import Path

import jaxvariates as jv
from jaxvariates.core.kind import ATOMS, CONTINUOUS, COUNTS, MIXED, UNKNOWN, kind_of_any
from jaxvariates.core.protocol import Law

ROOT = Path(__file__).parents[2]
CLASSES = [value for value in map(vars(jv).get, jv.__all__) if isinstance(value, type)]


def test_every_hook_is_declared_in_the_protocol():
    def hooks(cls):
        return {name for name in dir(cls) if name.startswith("_") and not name.startswith("__")}

    assert hooks(jv.Distribution) == hooks(Law)
    for path in (ROOT / "jaxvariates").rglob("*.py"):
        assert not re.search(r'(has|get)attr\([^,]+, "_[a-z]', path.read_text()), path


def test_each_law_has_a_file_of_its_name():
    for cls in set(CLASSES) - {jv.Distribution, jv.Estimate}:
        stem = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=.)(?=[A-Z][a-z])", "_", cls.__name__).lower()
        (path,) = (ROOT / "jaxvariates/distributions").rglob(f"{stem}.py")
        assert f"\nclass {cls.__name__}(" in path.read_text()


def test_public_classes_pickle_under_the_package():
    for cls in CLASSES:
        assert pickle.loads(pickle.dumps(cls)) is cls
        assert cls is jv.Estimate or b"jaxvariates." not in pickle.dumps(cls)
    assert b"jaxvariates." not in pickle.dumps(jv.Truncated(jv.Normal(), 1.0))


def test_public_classes_show_their_source():
    for cls in CLASSES:
        assert f"class {cls.__name__}" in inspect.getsource(cls)


def test_an_old_pickle_opens_before_the_package_is_imported():
    old = b"cjaxvariates.special.wide\nWide\n."
    program = f"import pickle; assert pickle.loads({old!r})._fields == ('high', 'low')"
    subprocess.run([sys.executable, "-c", program], check=True, cwd=ROOT)


def test_kinds_combine():
    assert kind_of_any([COUNTS, COUNTS]) == COUNTS and kind_of_any([COUNTS, ATOMS]) == ATOMS
    assert kind_of_any([CONTINUOUS, COUNTS]) == MIXED and kind_of_any([CONTINUOUS, UNKNOWN]) == UNKNOWN
