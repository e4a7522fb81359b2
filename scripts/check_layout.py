"""Fail unless the package keeps the layout of docs/architecture.md, and the tests mirror it."""

import ast
import sys
from collections.abc import Iterator
from pathlib import Path

# From the bottom up. A folder may import from itself and from earlier rows.
LAYERS = [
    ["jaxtools"],
    ["numerics"],
    ["engine"],
    ["programs"],
    ["core"],
    ["density"],
    ["algorithms"],
    ["distributions"],
    ["random", "montecarlo", "diagnostics", "interop"],
    ["methods"],
    ["_pickles"],
    ["__init__"],
    ["__main__"],
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}
# Conversions from other libraries stay beside the rest of their code.
HOMES_OF_LAWS = ("distributions", "interop")


def imported(tree: ast.Module) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{'.' * node.level}{node.module}.{alias.name}" for alias in node.names)


def faults(package: Path) -> Iterator[str]:
    laws = {"Distribution"}
    trees = {path: ast.parse(path.read_text()) for path in sorted(package.rglob("*.py"))}
    classes = [
        (path, node)
        for path, tree in trees.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.ClassDef)
    ]
    while found := [
        (path, node.name)
        for path, node in classes
        if node.name not in laws and any(ast.unparse(base).split(".")[-1] in laws for base in node.bases)
    ]:
        laws.update(name for _, name in found)
        for path, name in found:
            if path.relative_to(package).parts[0] not in HOMES_OF_LAWS:
                yield f"{path}: {name} is a Distribution, and belongs in distributions/"

    for path, tree in trees.items():
        own = path.relative_to(package).parts[0].removesuffix(".py")
        if own not in HEIGHT:
            yield f"{path} has no place in the layout"
            continue
        for name in imported(tree):
            root, folder, *_ = [*name.split("."), ""]
            upward = (
                root == package.name
                and folder != own
                and HEIGHT.get(folder, HEIGHT["__init__"]) >= HEIGHT[own]
            )
            if upward or not root or name.startswith("jax._src"):
                yield f"{path} must not import {name}"

    tests = package.with_name("tests")
    folders = {path.parent.relative_to(package) for path in trees}
    tested = {path.parent.relative_to(tests) for path in tests.rglob("test_*.py")} - {Path("released")}
    for folder in sorted(folders ^ tested):
        yield f"{folder} must be a folder of both {package} and {tests}"


if __name__ == "__main__":
    sys.exit("\n".join(faults(Path(__file__).parents[1] / "jaxvariates")) or None)
