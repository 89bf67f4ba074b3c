"""Saving results, and labelled values as the plain ones that a file holds."""

from __future__ import annotations

import dataclasses
from typing import Any, ClassVar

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
    _file_kind: ClassVar[str]

    def save(self, path: Location) -> None:
        """Write this result to a file that `tiltcore.load` opens, in this version and all later ones."""
        checkpoints.save(path, self._file_kind, self._content(), self._trails)

    def _content(self) -> dict[str, Any]:
        raise NotImplementedError

    def _trails(self, stored: dict[str, Any]) -> bool:
        """Whether content with the same settings is from this run, and holds work that this result lacks."""
        return False


def plain_labels(labels: Any) -> list[Any]:
    """Strings, numbers and tuples of them stay as they are; any other label becomes its text."""
    return [_plain_label(label) for label in labels]


def _plain_label(label: Any) -> Any:
    if isinstance(label, tuple):
        return plain_labels(label)
    return label if isinstance(label, str | int | float | np.integer | np.floating | np.bool_ | None) else str(label)


def pack(value: Any) -> Any:
    if isinstance(value, pd.Series):
        return {"type": "series", "name": value.name, "index": _pack_index(value.index), "values": value.to_numpy()}
    if isinstance(value, pd.DataFrame):
        columns = [value.iloc[:, k].to_numpy() for k in range(value.shape[1])]
        return {"type": "table", "names": list(value.columns), "index": _pack_index(value.index), "columns": columns}
    if isinstance(value, ChiSquareTest):
        return {"type": "test", **dataclasses.asdict(value)}
    if isinstance(value, BaseCheck):
        return {"type": "base check", **{name: pack(part) for name, part in vars(value).items()}}
    if isinstance(value, IntegrationRule):
        return {"type": "rule", "rule": type(value).__name__, "arguments": vars(value)}
    return value


def unpack(value: Any) -> Any:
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
    if isinstance(index, pd.MultiIndex):
        return {"type": "levels", "levels": [_pack_index(index.get_level_values(k)) for k in range(index.nlevels)]}
    packed: dict[str, Any] = {"name": _plain_label(index.name)}
    if isinstance(index, pd.PeriodIndex):
        return {**packed, "type": "periods", "ordinals": index.asi8, "frequency": index.freqstr}
    if isinstance(index, pd.DatetimeIndex):
        zone = None if index.tz is None else str(index.tz)
        zone = (
            zone
            if zone is None or zone.startswith("UTC") or hasattr(index.tz, "key") or hasattr(index.tz, "zone")
            else "UTC"
        )
        return {**packed, "type": "times", "ticks": index.asi8, "unit": index.unit, "zone": zone}
    numeric = isinstance(index.dtype, np.dtype) and index.dtype.kind in "fiub"
    return {**packed, "type": "labels", "labels": index.to_numpy() if numeric else plain_labels(index)}


def _unpack_index(packed: dict[str, Any]) -> pd.Index[Any]:
    if packed["type"] == "levels":
        return pd.MultiIndex.from_arrays([_unpack_index(level) for level in packed["levels"]])
    if packed["type"] == "periods":
        return pd.PeriodIndex.from_ordinals(packed["ordinals"], freq=packed["frequency"], name=packed["name"])
    if packed["type"] == "times":
        times = pd.DatetimeIndex(packed["ticks"].view(f"datetime64[{packed['unit']}]"), name=packed["name"])
        return times if packed["zone"] is None else times.tz_localize("UTC").tz_convert(packed["zone"])
    labels = packed["labels"]
    index: pd.Index[Any] = pd.Index(labels if isinstance(labels, np.ndarray) else list(labels), tupleize_cols=False)
    return index.rename(packed["name"])
