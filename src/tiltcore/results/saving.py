"""Saving results, and labelled values as the plain ones that a file holds."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Any, ClassVar, TypeVar, cast

import numpy as np
import pandas as pd

from tiltcore.inference.hypotheses import ChiSquareTest
from tiltcore.numerics.cubature import Cubature
from tiltcore.numerics.integration import ExactSum, IntegrationRule, MonteCarlo, Quadrature, Sobol
from tiltcore.results.base_check import BaseCheck
from tiltcore.runtime import checkpoints
from tiltcore.runtime.archive import Location

_RULES: dict[str, type[IntegrationRule]] = {
    rule.__name__: rule for rule in (Quadrature, Sobol, MonteCarlo, ExactSum, Cubature)
}


class Saveable:
    """A result that can be written to a file.

    A subclass names its kind of file, and turns itself into plain content and back. Neither the kind nor the keys of
    the content may ever change, since old files must still open.
    """

    _file_kind: ClassVar[str]

    def save(self, path: Location) -> None:
        """Write this result to a file that `tiltcore.load` opens, in this version and all later ones."""
        checkpoints.save(path, self._file_kind, self._content(), self._trails)

    def _content(self) -> dict[str, Any]:
        """Return the result as numbers, text and arrays, in lists and dicts."""
        raise NotImplementedError

    @classmethod
    def _from_content(cls, content: dict[str, Any]) -> Saveable:
        """Return the result whose `_content` that was."""
        raise NotImplementedError

    def _trails(self, stored: dict[str, Any]) -> bool:
        """Return whether content with the same settings is from this run, and holds work that this result lacks."""
        return False


_Result = TypeVar("_Result", bound=Saveable)


def file_kind(result_class: type[Saveable]) -> str:
    """Return the name by which a file says that it holds a result of that class."""
    return result_class._file_kind


def from_content(result_class: type[_Result], content: dict[str, Any]) -> _Result:
    """Return the result of that class which a file's content describes."""
    return cast(_Result, result_class._from_content(content))


def stored_data_digest(content: dict[str, Any]) -> str:
    """Return the digest of the data behind a stored fit or posterior, which is empty if it has none.

    The earliest files have no such field, and hold the digest only at the end of a line of their summary.
    """
    if "data_digest" in content:
        return str(content["data_digest"])
    line = dict(content["facts"]).get("Data", "")
    _description, separator, digest = line.rpartition("; digest ")
    return str(digest) if separator else ""


def plain_labels(labels: Iterable[Any]) -> list[Any]:
    """Return labels that a file can hold. Strings, numbers and tuples of them stay; any other becomes its text."""
    return [_plain_label(label) for label in labels]


def _plain_label(label: Any) -> Any:
    """Return one label in a form that a file can hold."""
    if isinstance(label, tuple):
        return plain_labels(label)
    if isinstance(label, str | int | float | np.integer | np.floating | np.bool_ | None):
        return label
    return str(label)


def pack(value: Any) -> Any:
    """Return an attribute of a fit as plain content. An object becomes a dict whose "type" says what it was."""
    if isinstance(value, pd.Series):
        return {"type": "series", "name": value.name, "index": _pack_index(value.index), "values": value.to_numpy()}
    if isinstance(value, pd.DataFrame):
        columns = [value.iloc[:, position].to_numpy() for position in range(value.shape[1])]
        names = plain_labels(value.columns)
        return {"type": "table", "names": names, "index": _pack_index(value.index), "columns": columns}
    if isinstance(value, ChiSquareTest):
        return {"type": "test", **dataclasses.asdict(value)}
    if isinstance(value, BaseCheck):
        return {"type": "base check", **{name: pack(part) for name, part in vars(value).items()}}
    if isinstance(value, IntegrationRule):
        return {"type": "rule", "rule": type(value).__name__, "arguments": vars(value)}
    return value


def unpack(value: Any) -> Any:
    """Return a new copy of the attribute that `pack` was given."""
    if not isinstance(value, dict):
        return value
    match value["type"]:
        case "series":
            return pd.Series(value["values"], index=_unpack_index(value["index"]), name=value["name"], copy=True)
        case "table":
            table = pd.DataFrame(dict(enumerate(value["columns"])), index=_unpack_index(value["index"]), copy=True)
            return table.set_axis(list(value["names"]), axis=1)
        case "test":
            return ChiSquareTest(value["name"], value["null"], value["statistic"], value["df"], value["reason"])
        case "base check":
            return BaseCheck(unpack(value["params"]), unpack(value["bse"]), value["distance"], value["reason"])
        case "rule":
            return _RULES[value["rule"]](**value["arguments"])
    raise ValueError(f"it holds an unknown type, {value['type']!r}")


def _pack_index(index: pd.Index[Any]) -> dict[str, Any]:
    """Return an index as plain content, with the frequency or the time zone of any dates."""
    if isinstance(index, pd.MultiIndex):
        levels = [_pack_index(index.get_level_values(level)) for level in range(index.nlevels)]
        return {"type": "levels", "levels": levels}
    name = _plain_label(index.name)
    if isinstance(index, pd.PeriodIndex):
        return {"name": name, "type": "periods", "ordinals": index.asi8, "frequency": index.freqstr}
    if isinstance(index, pd.DatetimeIndex):
        return {"name": name, "type": "times", "ticks": index.asi8, "unit": index.unit, "zone": _zone_name(index)}
    is_numeric = isinstance(index.dtype, np.dtype) and index.dtype.kind in "fiub"
    labels = index.to_numpy() if is_numeric else plain_labels(index)
    return {"name": name, "type": "labels", "labels": labels}


def _zone_name(index: pd.DatetimeIndex) -> str | None:
    """Return a name from which pandas can rebuild the time zone. A zone that has no such name is saved as UTC."""
    if index.tz is None:
        return None
    name = str(index.tz)
    # The zones of zoneinfo have a key, and those of pytz a zone.
    if name.startswith("UTC") or hasattr(index.tz, "key") or hasattr(index.tz, "zone"):
        return name
    return "UTC"


def _unpack_index(packed: dict[str, Any]) -> pd.Index[Any]:
    """Return the index that `_pack_index` was given."""
    if packed["type"] == "levels":
        return pd.MultiIndex.from_arrays([_unpack_index(level) for level in packed["levels"]])
    if packed["type"] == "periods":
        return pd.PeriodIndex.from_ordinals(packed["ordinals"], freq=packed["frequency"], name=packed["name"])
    if packed["type"] == "times":
        times = pd.DatetimeIndex(packed["ticks"].view(f"datetime64[{packed['unit']}]"), name=packed["name"])
        if packed["zone"] is None:
            return times
        return times.tz_localize("UTC").tz_convert(packed["zone"])
    labels = packed["labels"]
    if not isinstance(labels, np.ndarray):
        labels = list(labels)
    index: pd.Index[Any] = pd.Index(labels, tupleize_cols=False)
    return index.rename(packed["name"])
