"""The public names, with their argument names and defaults."""

import dataclasses
import inspect

import jax

import jaxvariates as jv
from jaxvariates.distributions.custom.accept_reject import RejectionInfo


def _arguments(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]


def _fields(record):
    names = getattr(record, "_fields", None) or [field.name for field in dataclasses.fields(record)]
    return [[name, "FIELD", None] for name in names]


def interface():
    """For each name a list of [argument, kind, default], or None if it is not called."""
    found = {"RejectionInfo": _fields(RejectionInfo)}
    for module in (jv, jv.diagnostics, jv.extend, jv.interop):
        for name in module.__all__:
            value, name = getattr(module, name), f"{module.__name__}.{name}"
            if module is jv.extend and not inspect.isfunction(value):
                found[name] = None
            elif inspect.isclass(value):
                found[name] = _arguments(value.__init__) if value.__init__ is not object.__init__ else []
                for member in (member for member in dir(value) if not member.startswith("_")):
                    if (
                        member in vars(value)
                        or not hasattr(jv.Distribution, member)
                        or value is jv.Distribution
                    ):
                        own = getattr(value, member)
                        found[f"{name}.{member}"] = _arguments(own) if callable(own) else None
            else:
                found[name] = _arguments(value) if callable(value) else None
    # The drop-in has the signatures of the installed JAX, which its own tests check.
    ours = (name for name in jv.random.__all__ if getattr(jv.random, name) is not getattr(jax.random, name))
    return found | {f"jaxvariates.random.{name}": None for name in ours}
