"""The examples in the README, the manual and the docstrings run, and public names are documented."""

import doctest
import inspect
import pydoc
import re
from pathlib import Path

import jax
import pytest

import jaxvariates as jv
from tests.helpers import heavy

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def public_callables():
    for module in (jv, jv.diagnostics, jv.interop, jv.random):
        for name in module.__all__:
            value = getattr(module, name)
            if callable(value) and value is not getattr(jax.random, name, None):
                yield f"{module.__name__}.{name}", value
            for method in vars(value) if isinstance(value, type) else ():
                if not method.startswith("_") and inspect.isroutine(getattr(value, method)):
                    yield f"{module.__name__}.{name}.{method}", getattr(value, method)


PUBLIC = dict(public_callables()) | {
    f"jaxvariates.extend.{name}": getattr(jv.extend, name)
    for name in ("Family", "retry", "implicit_gradient", "register_kl")
}


def code_in(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


@pytest.fixture(autouse=True)
def _ordinary_promotion():
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@pytest.mark.parametrize("page", [page for page in PAGES if code_in(page)], ids=lambda page: page.name)
def test_pages(page):
    exec(compile(code_in(page), str(page), "exec"), {})


@pytest.mark.parametrize("name", [heavy(name) if ".random." in name else name for name in PUBLIC])
def test_a_docstring_has_an_example_that_runs(name):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_describes_each_argument_and_the_result(name):
    text, arguments = inspect.getdoc(PUBLIC[name]), inspect.signature(PUBLIC[name]).parameters
    assert not [a for a in arguments.keys() - {"self"} if not re.search(rf"^    {a}: \S", text, re.MULTILINE)]
    assert isinstance(PUBLIC[name], type) or "\nReturns:\n" in text


def test_the_files_that_the_manual_names_exist():
    for page in PAGES:
        for path in re.findall(r"`([\w/]+\.py)`", page.read_text()):
            assert (ROOT / path).exists() or (ROOT / "jaxvariates" / path).exists(), (page.name, path)


def test_a_constructor_shows_its_own_arguments():
    assert list(inspect.signature(jv.Gamma).parameters) == ["concentration", "rate"]
    assert "Normal(loc" in pydoc.plain(pydoc.render_doc(jv.Normal))
