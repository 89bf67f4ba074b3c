"""Tilting a user's own forecast draws to a model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tiltcore import _checks as check
from tiltcore._errors import InfeasibleError, InputError, IntegrationWarning
from tiltcore._types import Floats, Seed
from tiltcore.data.frame import Frame
from tiltcore.data.sample import Sample
from tiltcore.estimators.tilting.likelihood.audit import FEW_DRAWS
from tiltcore.estimators.tilting.prediction.paths import MAX_SIMULATED_VALUES
from tiltcore.estimators.tilting.prediction.quantities import (
    Quantity,
    QuantityLike,
    read_probabilities,
    weighted_quantiles,
)
from tiltcore.evaluation.residuals import residuals_of
from tiltcore.language.model import Model, named_values
from tiltcore.language.parser import parse_column
from tiltcore.language.syntax import Column
from tiltcore.numerics.projection import Projection, project
from tiltcore.results.fit import announce
from tiltcore.runtime.streams import fixed_seed, stream


class _Columns:
    """Draws and known values by dated name. A plain name in the draws stands for the date in `dates`."""

    def __init__(self, draws: Any, known: Mapping[str, float]) -> None:
        self.frame, self._known = Frame(draws).snapshot(), {parse_column(name): x for name, x in known.items()}
        self._drawn = {parse_column(name): name for name in self.frame.names}
        # A function is first called on these, to find out what it reads.
        probe = {column.name: np.full(len(self.frame), x) for column, x in self._known.items()}
        self.undated = Frame(
            {**probe, **{c.name: self.frame.series(name).to_numpy() for c, name in self._drawn.items()}}
        )

    def date(self, used: Sequence[Column]) -> None:
        """Give each plain name the latest date at which it is used, unless the draws name their own dates."""
        if not any(column.shift for column in self._drawn):
            latest = {c.name: c.shift for c in sorted(used)}
            last = max((shift for name, shift in latest.items() if Column(name) in self._drawn), default=0)
            self._drawn = {Column(c.name, last): name for c, name in self._drawn.items()}
        if both := [column for column in self._known if column in self._drawn]:
            raise InputError(f"{check.listing(both)} is both drawn and known.")

    def read(self, columns: Sequence[Column]) -> dict[Column, Floats]:
        if missing := [c for c in columns if c not in self._drawn and c not in self._known]:
            raise InputError(
                f"{check.listing(missing)} is neither drawn ({check.listing(self._drawn)}) nor known. Add it to the "
                f"draws, or pass known={{{str(missing[0])!r}: ...}}."
            )
        values = {c: self.frame.column(self._drawn[c]) for c in columns if c in self._drawn}
        if gaps := [c for c, x in values.items() if np.isnan(x).any()]:
            raise InputError(f"Some draws of {check.listing(gaps)} are missing. Drop those rows.")
        return {**{c: np.full(len(self.frame), self._known[c]) for c in columns if c in self._known}, **values}


@dataclass(frozen=True, eq=False, repr=False)
class TiltedDraws:
    """The draws, reweighted as little as the conditions allow. Expressions are dated as in the model."""

    _columns: _Columns
    _model: Model
    _values: Floats
    _projection: Projection
    _labels: list[str]
    warnings: tuple[str, ...]

    @property
    def weights(self) -> pd.Series[float]:
        return pd.Series(self._projection.weights, self._columns.frame.table.index.copy(), name="weight", copy=True)

    @property
    def multipliers(self) -> pd.Series[float]:
        return pd.Series(self._projection.multipliers, self._labels, copy=True)

    @property
    def kl(self) -> float:
        return float(self._projection.kl)

    @property
    def ess(self) -> float:
        """The effective number of draws."""
        return float(self._projection.ess)

    def expect(self, expression: QuantityLike) -> float:
        return float(self._projection.weights @ self._evaluate(expression))

    def quantile(self, expression: QuantityLike, q: float | Sequence[float]) -> Any:
        """A number, or for a list of probabilities a Series."""
        levels = read_probabilities(q)
        [values] = weighted_quantiles(self._evaluate(expression)[None], self._projection.weights[None], levels.ravel())
        return pd.Series(values, levels.tolist()) if levels.ndim else float(values[0])

    def sample(self, size: int, *, rng: Seed = None) -> pd.DataFrame:
        """Rows of the draws, picked with replacement in proportion to their weights."""
        table, weights = self._columns.frame.table, self._projection.weights
        size = check.whole_number("size", size, 1, MAX_SIMULATED_VALUES // table.shape[1])
        rows = stream(fixed_seed(rng)).choice(len(weights), size, p=weights / weights.sum())
        return table.iloc[rows].reset_index(drop=True)

    def __repr__(self) -> str:
        return f"<{len(self._columns.frame):,} tilted draws: KL {self.kl:.4g}, effectively {self.ess:,.0f}>"

    def _evaluate(self, expression: QuantityLike) -> Floats:
        quantity = Quantity(expression, self._model, self._columns.undated)
        return quantity.on_weighted(self._values, self._columns.read(quantity.columns), self._projection.weights)


def tilt_draws(
    model: Model,
    draws: Any,
    *,
    params: Mapping[str, float] | None = None,
    known: Mapping[str, float] | None = None,
    log_weights: ArrayLike | None = None,
    threads: int | None = None,
) -> TiltedDraws:
    """Reweight the draws of one forecast, from any source, so that they satisfy a model's conditions.

    Parameters
    ----------
    model
        The conditions.
    draws
        A table with a row for each draw. Its columns are dated as in the equations, such as "c(+1)" and
        "c(+2)". If none has a date, all are of the latest one at which the equations use them.
    params
        Values for the parameters; by default the model's own.
    known
        The value of each other column that the equations use, as in ``{"c": 1.01, "c(-1)": 1.02}``.
    log_weights, threads
        As for `project`.
    """
    columns = _Columns(draws, named_values("known", {} if known is None else known))
    residuals = residuals_of(model, columns.undated)
    columns.date(residuals.columns)
    named = model.params
    for name, value in named_values("params", {} if params is None else params).items():
        named[check.one_of("parameter", name, named)] = value
    values, rows = np.array(list(named.values()), dtype=float), np.arange(len(columns.frame))
    sample = Sample(columns.read(residuals.columns), columns.frame.table.index, rows, rows)
    moments = residuals.evaluate(values, residuals.prepare(sample.columns))
    residuals.require_finite(values, sample, moments, "the parameters")
    try:
        projection = project(moments.T, log_weights=log_weights, inequalities=residuals.inequality, threads=threads)
    except InfeasibleError:
        raise InfeasibleError(
            "No weights on these draws satisfy the conditions: zero is not inside the convex hull of their residuals. "
            "Check the equations and the units, or use more or wider draws."
        ) from None
    few = projection.ess < max(FEW_DRAWS, 0.01 * len(rows))
    message = f"The tilt rests on about {projection.ess:.0f} of the {len(rows):,} draws. Use more or wider draws."
    return TiltedDraws(
        columns, model, values, projection, residuals.labels, announce([IntegrationWarning(message)] * few)
    )
