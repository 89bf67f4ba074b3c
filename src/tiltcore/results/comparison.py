"""Fits side by side."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TypeAlias

from tiltcore import _checks as check
from tiltcore._errors import InputError, TiltcoreWarning
from tiltcore.results.fit import ComparableResult, Fit, announce
from tiltcore.results.tables import Summary, Table, number

EVIDENCE = "Log marginal likelihood"
# The lines of a summary that say how a fit was made, which the notes under the table repeat.
_CHOICES = ("Weight", "First step", "Covariance", "Standard errors")

Row: TypeAlias = tuple[str, ...]


def compare(fits: Mapping[str, ComparableResult] | Sequence[ComparableResult]) -> Summary:
    """Make a table of estimates and standard errors, with a column for each fit or posterior.

    Parameters
    ----------
    fits
        A dict of fits or posteriors by the label of their column, or a list of them, which are then numbered.

    Returns
    -------
    Summary
        Print it, show it in a notebook, or call its `as_text`, `as_html` or `as_latex`.
    """
    labels, columns = _read_columns(fits)
    notes = ["Standard errors in brackets."]
    for label, fit in zip(labels, columns, strict=True):
        choices = [text for fact, text in fit._facts if fact in _CHOICES]
        notes.append(f"{label}: {'; '.join([fit._title, *choices])}.")
    for label, fit in zip(labels, columns, strict=True):
        notes += [f"Warning, {label}: {message}" for message in fit.warnings]
    notes += [f"Warning: {message}" for message in announce(_warnings_of_other_data(columns))]

    table = Table((*_estimate_rows(columns), *_figure_rows(columns)), ("", *labels))
    return Summary("Comparison of fits", (table,), tuple(notes))


def _read_columns(fits: Mapping[str, ComparableResult] | Sequence[ComparableResult]) -> tuple[list[str], list[Fit]]:
    """Return the label of each column, and what it shows."""
    if not isinstance(fits, Mapping | list | tuple) or not fits:
        raise InputError('compare needs a dict of fits, as in {"tilted": fit, "CUE": cue}, or a list.')
    if not isinstance(fits, Mapping):
        fits = {f"({position})": fit for position, fit in enumerate(fits, 1)}
    for label, fit in fits.items():
        check.instance(f"The entry {label!r}", fit, ComparableResult, "a fit")  # type: ignore[type-abstract]
    return [str(label) for label in fits], [fit._as_fit() for fit in fits.values()]


def _estimate_rows(columns: Sequence[Fit]) -> list[Row]:
    """Return two rows for each parameter of any fit: the estimates, and under them their standard errors."""
    rows: list[Row] = []
    for name in dict.fromkeys(name for fit in columns for name in fit._estimates.names):
        values, errors = zip(*(_cells(fit, name) for fit in columns), strict=True)
        rows.append((name, *values))
        rows.append(("", *errors))
    return rows


def _cells(fit: Fit, name: str) -> tuple[str, str]:
    if name not in fit._estimates.names:
        return "", ""
    if name in fit._estimates.fixed:
        error = "fixed"
    elif math.isnan(fit.bse[name]):
        error = "unknown"
    else:
        error = number(fit.bse[name], 4)
    return number(fit.params[name]), f"({error})"


def _figure_rows(columns: Sequence[Fit]) -> list[Row]:
    """Return a row for each figure, such as a log-likelihood, that any fit has."""
    figures = [
        {"Observations": f"{fit.nobs:,}", "Converged": "yes" if fit.converged else "NO", **dict(fit._figures)}
        for fit in columns
    ]
    labels = dict.fromkeys(label for own in figures for label, text in own.items() if text)
    return [(label, *(own.get(label, "") for own in figures)) for label in labels]


def _warnings_of_other_data(columns: Sequence[Fit]) -> list[TiltcoreWarning]:
    """Return a warning if the marginal likelihoods in the table are of different data."""
    digests = {fit._data_digest for fit in columns if dict(fit._figures).get(EVIDENCE)}
    if len(digests) <= 1:
        return []
    message = "The data differ between these columns, so their likelihoods and marginal likelihoods are not comparable."
    return [TiltcoreWarning(message)]
