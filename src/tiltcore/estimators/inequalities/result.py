"""An estimate of an identified set, and what follows from it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import IdentificationError, InfeasibleError, InputError
from tiltcore._types import Floats, Seed
from tiltcore.compiler.programs import compile_program, padded, run_along
from tiltcore.estimators.inequalities import testing
from tiltcore.estimators.inequalities.conditions import Conditions
from tiltcore.estimators.inequalities.policy import Policy, optimize_rule
from tiltcore.estimators.inequalities.wald import wald_test
from tiltcore.language import syntax
from tiltcore.language.model import definition_of, named_values
from tiltcore.language.parser import parse_expression
from tiltcore.numerics.projection import Divergence, project
from tiltcore.results.fit import Fit
from tiltcore.results.plots import new_figure, plain
from tiltcore.results.saving import Saveable
from tiltcore.results.tables import Summary, Table, number
from tiltcore.runtime.threads import serial_blas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Without their underscores, these are the keys in a file.
_STORED = (
    *("_names", "_all_values", "_points", "_criteria", "_wedge_labels", "_wedges", "_surveyed", "_facts"),
    *("nobs", "pvalue", "warnings"),
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class IdentifiedSet(Saveable):
    """The points of a grid or of chains that lie in the set."""

    _file_kind: ClassVar[str] = "identified set"
    _names: tuple[str, ...]
    _all_values: dict[str, float]  # with the fixed parameters
    _points: Floats
    _criteria: Floats
    _wedge_labels: tuple[str, ...]
    _wedges: Floats
    _surveyed: bool
    _facts: tuple[tuple[str, str], ...]
    _conditions: Conditions | None = None
    nobs: int
    pvalue: float
    """Of the test that some parameters satisfy the conditions."""
    warnings: tuple[str, ...]

    @property
    def empty(self) -> bool:
        """Whether the data reject the model."""
        return not len(self._points)

    @property
    def points(self) -> pd.DataFrame:
        """The free parameters, a row for each point."""
        return pd.DataFrame(self._points, columns=list(self._names), copy=True)

    @property
    def criterion(self) -> pd.Series[float]:
        return pd.Series(self._criteria, name="criterion", copy=True)

    @property
    def wedges(self) -> pd.DataFrame:
        """The average of each wedge at each point."""
        return pd.DataFrame(self._wedges, columns=list(self._wedge_labels), copy=True)

    def bounds(
        self, function: str | Sequence[str] | Callable[[Mapping[str, float]], Any] | None = None
    ) -> pd.DataFrame:
        """The least and greatest over the set: of each parameter, or of expressions in them, or of a function.

        The function takes a dict of parameters, and returns a number or a dict of numbers.
        """
        return _ranges(self.points if function is None else self._transformed(function))

    def wedge_bounds(self) -> pd.DataFrame:
        return _ranges(self.wedges)

    def worst_case(self, weights: Mapping[str, float] | None = None) -> dict[str, float]:
        """Every parameter, at the point where the absolute average wedges sum to the most, under those weights."""
        self._require_points()
        given = dict.fromkeys(self._wedge_labels, 1.0) if weights is None else named_values("weights", weights)
        columns = [self._wedge_labels.index(check.one_of("wedge", name, self._wedge_labels)) for name in given]
        return self._named(self._points[np.argmax(np.abs(self._wedges[:, columns]) @ list(given.values()))])

    @serial_blas
    def wedge_weights(
        self, params: Mapping[str, float] | None = None, *, divergence: Divergence = "chi_square"
    ) -> pd.Series[float]:
        """The weights of mean one, nearest to equal, that take the frictions out of the model's conditions.

        They are found at the worst case, changed by `params`. `divergence` is as for `project`.
        """
        conditions = self._live()
        residuals = conditions.rows_at(self._at(params), "params")[: conditions.count]
        # Only slack is a friction; the shortfall of an inequality that fails in the sample is left as it is.
        kept = np.where(conditions.signed[: conditions.count], np.minimum(residuals.mean(axis=1), 0), 0)
        try:
            weights = project(residuals.T - kept, divergence=divergence).weights
        except (InfeasibleError, IdentificationError):
            raise InfeasibleError(
                f"At {conditions.parameters.describe(self._at(params))}, no weights make every condition bind. The "
                "slack may be too large for the data's spread, so try other params; and two bounds from opposite "
                "sides cannot both bind."
            ) from None
        return pd.Series(conditions.n * weights, conditions.sample.index.copy(), name="weight")

    def wedge_paths(
        self, params: Mapping[str, float] | None = None, *, divergence: Divergence = "chi_square"
    ) -> pd.DataFrame:
        """Each wedge in each period, without the shocks: its value times one less that period's weight."""
        weights, conditions = self.wedge_weights(params, divergence=divergence), self._live()
        paths = conditions.wedges(conditions.rows_at(self._at(params), "params")) * (1 - weights.to_numpy())
        return pd.DataFrame(paths.T, weights.index, list(self._wedge_labels))

    @serial_blas
    def wald_test(
        self,
        estimate: Fit | Mapping[str, float],
        *,
        method: Literal["gms", "plain"] = "gms",
        scheme: testing.RowScheme | None = None,
        block: float | None = None,
        reps: int = testing.REPS,
        rng: Seed = None,
    ) -> testing.BootstrapTest:
        """Test that the average wedges of a fully specified model are among those of the set.

        Parameters
        ----------
        estimate
            That model's fit on the same data, from `gmm`, `gel`, `tilt` or a DSGE model's maximum likelihood, with
            this set's parameters among its own. Or a dict of values, which are taken as known.
        method
            "gms" treats nearly binding conditions as binding. "plain" does not, and rejects too often where several
            bind at once.
        scheme, block, reps, rng
            As for `bootstrap`; by default the rows are resampled as they were for this set.
        """
        selecting = check.one_of("method", method, ("gms", "plain")) == "gms"
        return wald_test(self._live(), self._points, self._wedges, estimate, selecting, scheme, block, reps, rng)

    @serial_blas
    def optimal_rule(
        self,
        coefficients: Mapping[str, tuple[float, float]],
        loss: Mapping[str, float],
        params: Mapping[str, float] | None = None,
    ) -> Policy:
        """The policy rule with the least loss in the worst case, changed by `params`. It needs `Frictions`.

        `coefficients` maps the rule's parameters to their bounds, and `loss` maps linear expressions, such as
        "y - y(-1)", to the weights on their variances.
        """
        if (frictions := self._live().frictions) is None:
            raise InputError("A policy rule needs a set that was estimated from Frictions.")
        return optimize_rule(frictions._dsge, self._named(self._at(params)), coefficients, loss)

    def summary(self) -> Summary:
        def rows(table: pd.DataFrame) -> tuple[tuple[str, ...], ...]:
            return tuple((str(name), *map(number, row)) for name, row in table.dropna().iterrows())

        tables = (
            Table(self._facts),
            Table(rows(self.bounds()), ("", "lower", "upper")),
            Table(rows(self.wedge_bounds()), ("average wedge", "lower", "upper")),
        )
        notes = tuple(f"Warning: {message}" for message in self.warnings)
        return Summary(f"Identified set{': empty' * self.empty}", tables, notes)

    def plot(self, params: str | Sequence[str] | None = None, *, beside: IdentifiedSet | None = None) -> Figure:
        """The set in one or two parameters or wedges, by default the first parameters; over another set, if given."""
        chosen = self._names[:2] if params is None else check.names("params", params)
        check.whole_number("The number of names in a plot", len(chosen), 1, 2)
        sets = [self] if beside is None else [check.instance("beside", beside, IdentifiedSet, "a set"), self]
        labels = ["other set", "this set"][-len(sets) :]
        if sets[0]._surveyed != self._surveyed:
            labels = ["with the survey" if own._surveyed else "without the survey" for own in sets]
        figure = new_figure(5.5, 4.0 if len(chosen) > 1 else 1.8)
        axes = figure.add_subplot(xlabel=plain(chosen[0]), title="Identified set")
        for k, (own, label) in enumerate(zip(sets, labels, strict=True)):
            table = pd.concat([own.points, own.wedges], axis=1)
            x, *y = (table[check.one_of("parameter or wedge", name, table.columns)] for name in chosen)
            color = "C0" if own is self else "0.75"
            axes.plot(x, y[0] if y else np.full(len(x), k), "s", ms=3, color=color, label=label + ": empty" * own.empty)
        axes.set(ylabel=plain(chosen[1])) if len(chosen) > 1 else axes.set(yticks=[], ylim=(-1, len(sets)))
        if len(sets) > 1 or self.empty:
            figure.legend(loc="outside lower center", ncols=2, frameon=False, markerscale=2)
        return figure

    def __repr__(self) -> str:
        return f"<Identified set of {check.listing(self._names)}: {check.counted(len(self._points), 'point')}>"

    def _named(self, x: Floats) -> dict[str, float]:
        return self._all_values | dict(zip(self._names, x.tolist(), strict=True))

    def _at(self, params: Mapping[str, float] | None) -> Floats:
        values = self.worst_case()
        for name, value in named_values("params", {} if params is None else params).items():
            if name in self._names or values.get(name) != value:
                values[check.one_of("free parameter", name, self._names)] = value
        return np.array([values[name] for name in self._names])

    def _transformed(self, function: Any) -> pd.DataFrame:
        if callable(function):
            results = [function(self._named(x)) for x in self._points]
            table = pd.DataFrame([dict(x) if hasattr(x, "keys") else {"value": x} for x in results])
            values, labels = check.real_array("The function's result", table), list(table.columns)
        else:
            labels, known = list(check.names("function", function)), tuple(self._all_values)
            context = definition_of(self._conditions.model).source if self._conditions else ()
            expressions = tuple(parse_expression(text, known, context) for text in labels)
            for column in syntax.columns_in(expressions):
                check.one_of("parameter", str(column), known)
            program = compile_program(expressions, cells=tuple(map(syntax.Parameter, known)))
            columns = np.array([list(self._named(x).values()) for x in self._points]).T
            values = np.empty((0, len(labels)))
            if not self.empty:
                values = run_along(program, np.empty(0), padded(columns, len(self._points)), len(self._points)).T
        if np.isnan(values).any():
            raise InputError(
                f"The function has no value at {self._named(self._points[np.argwhere(np.isnan(values))[0, 0]])}."
            )
        return pd.DataFrame(values, columns=labels)

    def _require_points(self) -> None:
        if self.empty:
            raise InfeasibleError("The set is empty, since the data reject the model.")

    def _live(self) -> Conditions:
        self._require_points()
        if self._conditions is None:
            raise InputError("A loaded set has neither its model nor its data. Estimate it again.")
        return self._conditions

    def _content(self) -> dict[str, Any]:
        return {name.lstrip("_"): getattr(self, name) for name in _STORED}

    @classmethod
    def _from_content(cls, content: dict[str, Any]) -> IdentifiedSet:
        return cls(**{name: content[name.lstrip("_")] for name in _STORED})


def _ranges(table: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame({"lower": table.min(), "upper": table.max()}, dtype=float)
