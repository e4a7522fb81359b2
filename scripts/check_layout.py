"""Fail if an import within the package points up the layout, or at JAX's private modules."""

import ast
import sys
from collections.abc import Iterator
from pathlib import Path

LAYERS = [
    ["special"],
    ["core"],
    ["methods"],
    ["distributions"],
    ["random", "montecarlo", "diagnostics", "interop"],
    ["__init__"],
    ["__main__"],
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}


def imported(source: str) -> Iterator[str]:
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{'.' * node.level}{node.module}.{alias.name}" for alias in node.names)


def faults(package: Path) -> Iterator[str]:
    for path in sorted(package.rglob("*.py")):
        own = path.relative_to(package).parts[0].removesuffix(".py")
        for name in imported(path.read_text()):
            root, folder, *_ = [*name.split("."), ""]
            upward = (
                root == package.name
                and folder != own
                and HEIGHT.get(folder, HEIGHT["__init__"]) >= HEIGHT[own]
            )
            if upward or not root or name.startswith("jax._src"):
                yield f"{path} must not import {name}"


if __name__ == "__main__":
    sys.exit("\n".join(faults(Path(__file__).parents[1] / "jaxvariates")) or None)
