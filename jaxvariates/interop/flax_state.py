"""Let `flax.serialization` save and restore distributions and tables. Flax knows only registered classes."""

from typing import Any

import jax
from flax import serialization

from jaxvariates.jaxtools.nodes import Node, node_classes, registrars


def _leaves_by_path(node: Node) -> dict[str, Any]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(node)}


def _restored(template: Node, state: dict[str, Any]) -> Node:
    paths = list(_leaves_by_path(template))
    if set(paths) != set(state):
        raise ValueError(
            f"{type(template).__name__} has the leaves {paths}, but the stored ones are {list(state)}."
        )
    return jax.tree.unflatten(jax.tree.structure(template), [state[path] for path in paths])


def _register(cls: type) -> None:
    serialization.register_serialization_state(cls, _leaves_by_path, _restored, override=True)


def register_with_flax() -> None:
    """Every class so far, and any that is defined later."""
    for cls in node_classes():
        _register(cls)
    registrars.append(_register)
