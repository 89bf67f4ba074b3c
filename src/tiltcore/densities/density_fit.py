"""A density fitted to the data by itself."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Floats, Indices, Seed
from tiltcore.data.frame import Frame
from tiltcore.data.sample import Sample
from tiltcore.densities.fitting import FittedDensity
from tiltcore.densities.nodes import Points
from tiltcore.densities.specification import restrictions_on, untilted_family
from tiltcore.densities.state import DensityState
from tiltcore.inference.binding import BoundData
from tiltcore.language.syntax import Column
from tiltcore.results.estimates import Estimates
from tiltcore.results.fit import Fit, announce
from tiltcore.results.plots import new_figure, plain, time_axis
from tiltcore.runtime.streams import fixed_seed, stream

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    # Each class has a method that returns the other, so the annotations need this. Nothing imports it at run time.
    from tiltcore.densities.density import Density

MAX_DRAWS = 10**7


def fit_density(density: Density, data: BoundData, sample: Sample) -> DensityFit:
    fitted = FittedDensity(untilted_family(density, sample), sample, restrictions_on(density), {})
    member, influence, long_run = fitted.at_estimate, fitted.influence.T, data.long_run(sample)
    sizes, covariance = np.linalg.norm(influence, axis=1), np.zeros((len(influence),) * 2)
    if (moving := sizes > 0).any():
        long_run = long_run.tuned(influence[moving], np.diag(1 / sizes[moving]))
        covariance[np.ix_(moving, moving)] = len(sample) * long_run.matrix(influence[moving])
    covariance = member.jacobian() @ covariance @ member.jacobian().T
    held, names, llf = covariance.diagonal() == 0, fitted.family.names, float(member.state.logpdf.sum())
    covariance[held], covariance[:, held] = np.nan, np.nan
    aic, bic = (price * len(fitted.names) - 2 * llf for price in (2, math.log(len(sample))))
    figures = (("Log-likelihood", f"{llf:.4f}"), ("AIC", f"{aic:.2f}"), ("BIC", f"{bic:.2f}"))
    facts = (
        ("Density", fitted.family.description),
        *([("Restrictions", fitted.equalities.describe())] if fitted.equalities else []),
        *sample.describe(),
        *figures,
        ("Standard errors", f"sandwich; {long_run.describe()}" if moving.any() else "none"),
    )
    return DensityFit(
        _title="Quasi-maximum likelihood",
        _estimates=Estimates(names, member.values, covariance, tuple(np.array(names, dtype=object)[held])),
        _facts=facts,
        _figures=figures,
        _fitted=fitted,
        warnings=announce([*fitted.warnings(), *long_run.warnings(len(sample), 1)]),
        nobs=len(sample),
        converged=True,
        at_bound=tuple(np.array(fitted.names, dtype=object)[~fitted.inside()]),
        _density=density,
        llf=llf,
        aic=aic,
        bic=bic,
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DensityFit(Fit):
    """Each row's density is conditional on the past. `row` is a label, and by default the last."""

    _saved: ClassVar[tuple[str, ...]] = ("llf", "aic", "bic", "llf_obs")
    llf: float
    aic: float
    bic: float
    _density: Density
    _fitted: FittedDensity

    def density(self) -> Density:
        """What was fitted."""
        return self._density

    @property
    def llf_obs(self) -> pd.Series[float]:
        return pd.Series(self._fitted.at_estimate.state.logpdf, self._fitted.sample.index.copy(), name="llf", copy=True)

    def scores(self) -> pd.DataFrame:
        """Each row's derivative of its log density in each free parameter."""
        fitted = self._fitted
        return pd.DataFrame(
            fitted.at_estimate.scores(None, by_row=True), fitted.sample.index.copy(), list(fitted.names)
        )

    def logpdf(self, values: Any, *, row: Hashable | None = None) -> pd.Series[float]:
        """At one row, the log density of each row of the table `values`."""
        frame, family = Frame(values), self._fitted.family
        outcomes = {column: frame.column(column.name) for column in family.variables}
        known = ~np.isnan(list(outcomes.values())).any(axis=0)
        logpdf, inside = np.where(known, -np.inf, np.nan), known & family.admits(outcomes)
        if inside.any():
            rows, memory = np.full(inside.sum(), self._locate(row)), self._fitted.at_estimate.state.memory
            sample = self._fitted.sample.take(rows)
            sample.columns.update({column: x[inside] for column, x in outcomes.items()})
            logpdf[inside] = self._state(sample, None if memory is None else memory[rows]).logpdf
        return pd.Series(logpdf, frame.table.index.copy(), name="logpdf")

    def sample(self, size: int, *, row: Hashable | None = None, rng: Seed = None) -> pd.DataFrame:
        """Independent draws at one row."""
        rows = np.full(check.whole_number("size", size, 1, MAX_DRAWS), self._locate(row))
        return self._table(self._draw(self._fitted.at_estimate.state, rows, stream(fixed_seed(rng))))

    def simulate(self, periods: int, *, rng: Seed = None) -> pd.DataFrame:
        """One path that goes on from the last row."""
        fitted, generator = self._fitted, stream(fixed_seed(rng))
        names = [column.name for column in fitted.family.variables]
        if outside := {column.name for column in fitted.sample.columns} - set(names):
            raise InputError(f"A path would need future values of {check.quoted(sorted(outside))}. Use sample.")
        latest, path = (
            fitted.sample.take(np.array([-1])),
            np.empty((check.whole_number("periods", periods, 1, MAX_DRAWS), len(names))),
        )
        memory = None if (following := fitted.at_estimate.state.next_memory()) is None else following[-1:]
        for step, drawn in enumerate(path):
            before = dict(latest.columns)
            latest.columns.update({c: before[Column(c.name, c.shift + 1)] for c in before if c.shift})
            drawn[:] = self._draw(self._state(latest, memory), np.zeros(1, np.intp), generator)[:, 0]
            if not np.isfinite(drawn).all():
                raise InputError(f"The path explodes at step {step + 1}.")
            latest.columns.update(zip(fitted.family.variables, drawn[:, None], strict=True))
            memory = None if memory is None else self._state(latest, memory).next_memory()
        return self._table(path.T)

    def plot(self) -> Figure:
        """Each variable inside its conditional 90% band, and its distribution beside the fitted one over all rows."""
        fitted, count = self._fitted, len(self._fitted.family.variables)
        rows = np.arange(len(fitted.sample))[:: 1 + len(fitted.sample) // 2000]
        draws = self._draw(fitted.at_estimate.state, rows.repeat(400), stream(0)).reshape(count, len(rows), -1)
        figure, times = new_figure(9, 2.6 * count), time_axis(fitted.sample.index)
        panels = figure.subplots(count, 2, squeeze=False, width_ratios=[2, 1])
        for (left, right), column, own in zip(panels, fitted.family.variables, draws, strict=True):
            observed = fitted.sample.columns[column]
            left.fill_between(times[rows], *np.quantile(own, [0.05, 0.95], axis=1), alpha=0.4, linewidth=0)
            left.plot(times, observed, ".", color="0.2", markersize=1.5)
            left.set_ylabel(plain(column.name))
            edges = np.linspace(np.quantile(observed, 0.002), np.quantile(observed, 0.998), 50).tolist()
            right.hist(observed, bins=edges, density=True, color="0.75", label="data")
            right.hist(own.ravel(), bins=edges, density=True, histtype="step", label="fitted")
            right.legend(frameon=False)
        return figure

    def _locate(self, row: Hashable | None) -> int:
        return len(self._fitted.sample) - 1 if row is None else self._fitted.sample.locate(row)

    def _table(self, draws: Floats) -> pd.DataFrame:
        return pd.DataFrame(draws.T, columns=[column.name for column in self._fitted.family.variables])

    def _state(self, sample: Sample, memory: Floats | None) -> DensityState:
        family = self._fitted.family
        with np.errstate(all="ignore"):
            state = family.at(self._fitted.at_estimate.values, family.prepare(sample, memory))
        if state is None:
            raise InputError("These values leave no valid density.")
        return state

    def _draw(self, state: DensityState, rows: Indices, rng: np.random.Generator) -> Floats:
        """One for each entry of `rows`, (variables, rows). Each branch is drawn, and then one is picked."""
        family, parts = self._fitted.family, []
        for which in np.array_split(rows, 1 + len(rows) * family.branches // 2**17):
            values, branches = state.row_values[which], np.arange(family.branches)[None]
            shocks = family.draw_shocks(values, rng)[:, :, None].repeat(family.branches, axis=2)
            points = Points(shocks[: family.shocks], shocks[family.shocks :], branches)
            columns, logs = family.draw(state, values, points)
            picked = np.arange(len(which)) * family.branches
            if logs is not None and family.branches > 1:
                picked += (logs + rng.gumbel(size=len(logs))).reshape(len(which), -1).argmax(axis=1)
            parts.append([columns[column][picked] for column in family.variables])
        return np.hstack(parts)


def fitted_density(fit: DensityFit) -> FittedDensity:
    """Return the family, the data and the estimate behind a fit."""
    return fit._fitted


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SearchedFit(DensityFit):
    _saved: ClassVar[tuple[str, ...]] = (*DensityFit._saved, "candidates")
    _candidates: pd.DataFrame

    @property
    def candidates(self) -> pd.DataFrame:
        """Every size that was tried, best first. One that could not be fitted has no BIC."""
        return self._candidates.copy()
