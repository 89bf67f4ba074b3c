"""Checks on arguments, and the wording that their messages share."""

import difflib
import math
import numbers
from collections.abc import Collection, Iterable
from typing import Any, TypeVar

import numpy as np

from tiltcore._errors import InputError
from tiltcore._types import Bools, Floats

T = TypeVar("T")


def listing(items: Iterable[object], most: int = 6) -> str:
    """Items joined for a message, cut short if there are many."""
    words = [str(item) for item in items]
    if len(words) > most:
        return f"{', '.join(words[:most])} and {len(words) - most} more"
    return ", ".join(words)


def quoted(names: Iterable[object], most: int = 6) -> str:
    return listing((repr(str(name)) for name in names), most)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggestion(name: object, valid: Iterable[str]) -> str:
    """A sentence that offers the nearest valid name, or else lists them."""
    options = list(valid)
    folded = {option.casefold(): option for option in options}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    if close:
        return f"Did you mean {folded[close[0]]!r}?"
    return f"Choose from {quoted(options, 12)}." if options else "There is none to choose from."


def one_of(label: str, value: object, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"Unknown {label} {value!r}. {suggestion(value, options)}")
    return value


def instance(label: str, value: object, kind: type[T], example: str) -> T:
    if not isinstance(value, kind):
        raise InputError(f"{label} must be {example}, not {type(value).__name__}.")
    return value


def flag(label: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{label} must be True or False, not {value!r}.")
    return bool(value)


def whole_number(label: str, value: object, least: int, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{label} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise InputError(f"{label} must be at least {least:,}, not {int(value):,}.")
    if most is not None and int(value) > most:
        raise InputError(f"{label} is {int(value):,}, and the limit is {most:,}.")
    return int(value)


def finite_number(label: str, value: object, least: float = -math.inf) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, float | numbers.Real) or not math.isfinite(value):
        raise InputError(f"{label} must be a finite number, not {value!r}.")
    if float(value) < least:
        raise InputError(f"{label} must be at least {least:g}, not {value!r}.")
    return float(value)


def significance(alpha: object) -> float:
    value = finite_number("alpha", alpha)
    if not 0 < value < 1:
        raise InputError(f"alpha must lie between 0 and 1 (0.05 for 95%), not {alpha!r}.")
    return value


def names(label: str, value: object) -> tuple[str, ...]:
    """One string or several, as a tuple without repeats."""
    items = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    if not all(isinstance(item, str) for item in items):
        raise InputError(f"{label} must be a string or a list of strings, not {value!r}.")
    texts = tuple(str(item) for item in items)
    if len(set(texts)) < len(texts):
        raise InputError(f"{label} lists {quoted(sorted({t for t in texts if texts.count(t) > 1}))} more than once.")
    return texts


def real_array(label: str, value: Any) -> Floats:
    """Numbers as aligned float64, copied only if they must be. Missing values become NaN."""
    if np.ma.isMaskedArray(value):
        value = np.where(np.ma.getmaskarray(value), np.nan, value.data)
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{label} has rows of different lengths.") from None
    if array.dtype.kind in "OUST":
        array = _from_objects(label, array.astype(object))
    if array.dtype.kind not in "fiub":
        raise InputError(f"{label} must hold real numbers, not {array.dtype}.")
    return np.require(array, np.float64, "A")


def _from_objects(label: str, array: Any) -> Floats:
    import pandas as pd

    missing = np.asarray(pd.isna(array))
    present = array[~missing]
    texts = [item for item in present if isinstance(item, str | bytes)]
    if texts:
        culprit = next((text for text in texts if pd.isna(pd.to_numeric(text, errors="coerce"))), texts[0])
        raise InputError(
            f"{label} holds text, such as {culprit!r}. Convert it to numbers first; "
            "pandas.read_csv takes decimal=, thousands= and na_values=."
        )
    result = np.full(array.shape, np.nan)
    try:
        result[~missing] = [float(item) for item in present]
    except (TypeError, ValueError):
        raise InputError(f"{label} must hold real numbers, not {type(present[0]).__name__}.") from None
    return result


def selection(label: str, value: Any, count: int) -> Bools:
    """A mask over `count` moments, from a mask, a list of positions, one flag for all, or None."""
    mask = np.zeros(count, dtype=bool)
    given = np.asarray(() if value is None else value)
    if given.dtype.kind == "b" and given.shape in ((), (count,)):
        mask[:] = given
    elif given.dtype.kind in "iu" and given.ndim <= 1 and np.all((given >= 0) & (given < count)):
        mask[given] = True
        if mask.sum() < given.size:
            raise InputError(f"{label} repeats a position: {value!r}. For a mask, use True and False.")
    elif given.size:
        raise InputError(f"{label} must be {count} booleans, or positions from 0 to {count - 1}, not {value!r}.")
    return mask
