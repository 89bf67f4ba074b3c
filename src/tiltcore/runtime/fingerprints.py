"""Telling whether two runs of one script used the same function."""

import functools
import hashlib
import types
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

# Stored checkpoints hold digests, so the classes in these modules must keep their names, and the first group the
# order of their attributes.
_KNOWN_BY_ATTRIBUTES = ("tiltcore.language", "tiltcore.compiler", "tiltcore.data.", "tiltcore.evaluation")
_KNOWN_BY_REPR = ("tiltcore.densities", "tiltcore.numerics.integration")


def fingerprint(function: object) -> str:
    """Return a digest of a function's code and of the plain values that it can reach.

    It follows calls within the function's own module. It changes with the version of Python.
    """
    target = getattr(function, "func", function)
    total = hashlib.sha256()
    for piece in _pieces(function, getattr(target, "__module__", None), set()):
        total.update(piece + b"\0")
    return total.hexdigest()[:16]


def _pieces(value: Any, module: str | None, seen: set[int]) -> Iterator[bytes]:
    """Yield the bytes that stand for a value. `seen` holds the containers already visited, to stop cycles."""
    if isinstance(value, str | bytes | int | float | np.generic | None):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray):
        yield repr(value.tolist()).encode() if value.dtype.hasobject else value.tobytes()
    elif isinstance(value, pd.DataFrame | pd.Series):
        yield value.to_csv().encode()
    elif id(value) not in seen:
        seen.add(id(value))
        yield type(value).__name__.encode()
        for part in _parts(value, module):
            yield from _pieces(part, module, seen)


def _parts(value: Any, module: str | None) -> list[Any]:
    """Return the values that a container, a function or an object is known by.

    Functions are opened only if they belong to `module`. An object of an unknown class has no parts.
    """
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, dict):
        return [*value, *value.values()]
    if isinstance(value, functools.partial):
        return [value.func, *value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.CodeType):
        return [value.co_code, *value.co_names, *value.co_consts]
    if isinstance(value, types.FunctionType):
        if value.__module__ != module:
            return [value.__qualname__]
        reached = [value.__globals__.get(name) for name in _names(value.__code__)]
        cells = [cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType()]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, *cells, *reached]
    kind = type(value).__module__
    if kind == module or kind.startswith(_KNOWN_BY_ATTRIBUTES):
        return [vars(type(value)).get("__call__"), *getattr(value, "__dict__", {}).values()]
    if kind.startswith(_KNOWN_BY_REPR):
        return [repr(value)]
    return []


def _names(code: types.CodeType) -> Iterator[str]:
    """Yield the global names that some code uses, with those of the functions nested in it."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)
