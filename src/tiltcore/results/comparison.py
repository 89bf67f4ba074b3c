"""Fits side by side."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from tiltcore import _checks as check
from tiltcore._errors import InputError, TiltcoreWarning
from tiltcore.results.fit import Fit, announce
from tiltcore.results.tables import Summary, Table, number

EVIDENCE = "Log marginal likelihood"


def compare(fits: Mapping[str, Any] | Sequence[Any]) -> Summary:
    """A table of estimates and standard errors, with a column for each fit or posterior.

    Print it, show it in a notebook, or call its `as_text`, `as_html` or `as_latex`.
    """
    if not isinstance(fits, Mapping | list | tuple) or not fits:
        raise InputError('compare needs a dict of fits, as in {"tilted": fit, "CUE": cue}, or a list.')
    labelled: Iterable[tuple[Any, Any]]
    labelled = fits.items() if isinstance(fits, Mapping) else ((f"({k + 1})", fit) for k, fit in enumerate(fits))
    labelled = [(label, fit._as_fit() if hasattr(fit, "_as_fit") else fit) for label, fit in labelled]
    columns = [(str(label), check.instance(f"The entry {label!r}", fit, Fit, "a fit")) for label, fit in labelled]

    rows: list[tuple[str, ...]] = []
    for name in dict.fromkeys(name for _, fit in columns for name in fit._estimates.names):
        values, errors = zip(*(_cells(fit, name) for _, fit in columns), strict=True)
        rows += [(name, *values), ("", *errors)]
    figures = [
        {"Observations": f"{fit.nobs:,}", "Converged": "yes" if fit.converged else "NO", **dict(fit._figures)}
        for _, fit in columns
    ]
    for label in dict.fromkeys(label for figure in figures for label in figure if figure[label]):
        rows.append((label, *(figure.get(label, "") for figure in figures)))

    notes = ["Standard errors in brackets."]
    for label, fit in columns:
        choices = [
            text for fact, text in fit._facts if fact in ("Weight", "First step", "Covariance", "Standard errors")
        ]
        notes.append(f"{label}: {'; '.join([fit._title, *choices])}.")
    notes += [f"Warning, {label}: {message}" for label, fit in columns for message in fit.warnings]
    sources = {
        dict(fit._facts).get("Data", "").partition("digest")[2]
        for _, fit in columns
        if dict(fit._figures).get(EVIDENCE)
    }
    if len(sources) > 1:
        doubt = (
            "The data differ between these columns, so their likelihoods and marginal likelihoods are not comparable."
        )
        notes += [f"Warning: {message}" for message in announce([TiltcoreWarning(doubt)])]
    return Summary("Comparison of fits", (Table(tuple(rows), ("", *(label for label, _ in columns))),), tuple(notes))


def _cells(fit: Fit, name: str) -> tuple[str, str]:
    if name not in fit._estimates.names:
        return "", ""
    error = "fixed" if name in fit._estimates.fixed else "unknown" if math.isnan(fit.bse[name]) else ""
    return number(fit.params[name]), f"({error or number(fit.bse[name], 4)})"
