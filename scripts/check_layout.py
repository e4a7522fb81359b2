"""Fail unless the package keeps the layout of docs/architecture.md, and the tests mirror it."""

import ast
import graphlib
import sys
from collections.abc import Iterator
from pathlib import Path

# From the bottom up. A folder may import from itself and from earlier rows.
LAYERS = [
    ["jaxtools"],
    ["numerics"],
    ["engine"],
    ["programs"],
    ["inversion"],
    ["core"],
    ["algorithms"],
    ["extend"],
    ["distributions"],
    ["diagnostics"],
    ["random", "montecarlo", "interop"],
    ["methods"],
    ["_pickles"],
    ["__init__"],
    ["__main__"],
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}
# Conversions from other libraries stay beside the rest of their code.
HOMES_OF_LAWS = ("distributions", "extend", "interop")
BEHIND_EXTEND = ("jaxvariates.core.", "jaxvariates.engine.", "jaxvariates.programs.")
PUBLIC_WITHIN = ("jaxvariates.core.constraints.", "jaxvariates.core.distribution.Distribution")


def imported(tree: ast.Module) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{'.' * node.level}{node.module}.{alias.name}" for alias in node.names)


def subclasses(root: str, trees: dict[Path, ast.Module]) -> list[tuple[Path, str]]:
    classes = [
        (path, x) for path, tree in trees.items() for x in ast.walk(tree) if isinstance(x, ast.ClassDef)
    ]
    names, found = {root}, []
    while new := [
        (path, node.name)
        for path, node in classes
        if node.name not in names and any(ast.unparse(base).split(".")[-1] in names for base in node.bases)
    ]:
        names.update(name for _, name in new)
        found += new
    return found


def cycles(package: Path, trees: dict[Path, ast.Module]) -> Iterator[str]:
    """Imports that are made only for a type checker count too."""
    modules = {".".join(p.relative_to(package.parent).with_suffix("").parts): x for p, x in trees.items()}
    graph = {
        module: {name if name in modules else name.rpartition(".")[0] for name in imported(tree)}
        for module, tree in modules.items()
    }
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        yield f"these imports form a cycle: {error.args[1]}"


def faults(package: Path) -> Iterator[str]:
    trees = {path: ast.parse(path.read_text()) for path in sorted(package.rglob("*.py"))}
    yield from cycles(package, trees)
    for path, name in subclasses("Distribution", trees):
        if path.relative_to(package).parts[0] not in HOMES_OF_LAWS:
            yield f"{path}: {name} is a Distribution, and belongs in distributions/"
    for path in {path for path, _ in subclasses("Family", trees) if "distributions" in path.parts}:
        for name in imported(trees[path]):
            if name.startswith(BEHIND_EXTEND) and not name.startswith(PUBLIC_WITHIN):
                yield f"{path} holds a family, so it must take {name} from jaxvariates.extend"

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
    # The folder of a single law needs no mirror.
    folders = {Path(*path.parent.relative_to(package).parts[:2]) for path in trees}
    tested = {path.parent.relative_to(tests) for path in tests.rglob("test_*.py")} - {Path("released")}
    for folder in sorted(folders ^ tested):
        yield f"{folder} must be a folder of both {package} and {tests}"


if __name__ == "__main__":
    sys.exit("\n".join(faults(Path(__file__).parents[1] / "jaxvariates")) or None)
