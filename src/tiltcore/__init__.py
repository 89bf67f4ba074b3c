"""Structural estimation from moment conditions.

The names in `__all__`, and the documented attributes of what they return, are the public API.
Module paths are private.
"""

import ast as _ast
import importlib as _importlib
from importlib import metadata as _metadata
from importlib import resources as _resources

from tiltcore.runtime.instructions import apply_environment as _apply_environment

# The stub is the one list of public names, for type checkers and for this.
_HOMES = {
    alias.name: node.module
    for node in _ast.parse(_resources.files(__name__).joinpath("__init__.pyi").read_text("utf-8")).body
    if isinstance(node, _ast.ImportFrom)
    for alias in node.names
}
__all__ = sorted(_HOMES)
__version__ = _metadata.version("tiltcore")


def __getattr__(name: str) -> object:
    if (home := _HOMES.get(name)) is None:
        raise AttributeError(f"module 'tiltcore' has no attribute {name!r}")
    is_module = home == __name__
    module = _importlib.import_module(f"{home}.{name}" if is_module else home)
    globals()[name] = found = module if is_module else getattr(module, name)
    return found


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


_apply_environment()
