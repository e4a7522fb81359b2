"""The examples in the README, the manual and the docstrings run, and public names are documented."""

import doctest
import importlib
import inspect
import pkgutil
import pydoc
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import jaxvariates as jv

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [importlib.import_module(info.name) for info in pkgutil.walk_packages(jv.__path__, "jaxvariates.")]


def code_in(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


@pytest.fixture(autouse=True)
def _ordinary_promotion():
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@pytest.mark.parametrize("page", [page for page in PAGES if code_in(page)], ids=lambda page: page.name)
def test_pages(page):
    exec(compile(code_in(page), str(page), "exec"), {})


@pytest.mark.parametrize(
    "module", [m for m in MODULES if ">>>" in Path(m.__file__).read_text()], ids=lambda m: m.__name__
)
def test_docstrings(module):
    failed, attempted = doctest.testmod(module, extraglobs={"jax": jax, "jnp": jnp, "jv": jv})
    assert attempted and not failed


def test_a_constructor_shows_its_own_arguments():
    assert list(inspect.signature(jv.Gamma).parameters) == ["concentration", "rate"]
    assert "Normal(loc" in pydoc.plain(pydoc.render_doc(jv.Normal))


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


@pytest.mark.parametrize("module", [jv, jv.diagnostics, jv.interop, jv.random], ids=lambda m: m.__name__)
def test_every_public_name_has_a_docstring(module):
    ours = [name for name in module.__all__ if getattr(module, name) is not getattr(jax.random, name, None)]
    assert ours and not [name for name in ours if not getattr(module, name).__doc__]
