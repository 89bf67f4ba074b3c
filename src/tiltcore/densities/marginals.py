"""Independent variables, each with a distribution from scipy.stats."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Floats, Indices
from tiltcore.data.sample import Sample
from tiltcore.densities.autoregression import MAX_VARIABLES
from tiltcore.densities.density import Density
from tiltcore.densities.family import Family
from tiltcore.densities.nodes import MAX_BRANCHES, NodeMap
from tiltcore.densities.state import DirectState
from tiltcore.language import syntax
from tiltcore.language.syntax import Column, Expression, add, multiply
from tiltcore.numerics.differences import jacobian_with_steps

# An infinite support is cut where the log probability is this far below its peak.
_NEGLIGIBLE = 70.0


class Marginals(Density):
    """Independent variables with the same distribution in every row.

    Parameters
    ----------
    distributions
        A scipy.stats distribution for each column, continuous or discrete. A frozen one, such as
        ``stats.gamma(2, scale=5)``, is taken as known. Of any other, such as ``stats.gamma``, the shapes
        are estimated, and the location and scale too where they do not move the ends of the support.
    """

    def __init__(self, distributions: Mapping[str, Any]) -> None:
        if not hasattr(distributions, "items"):
            raise InputError('Marginals takes a dict of distributions by column, as in {"y": stats.lognorm}.')
        self.variables = check.names("The columns", list(distributions))
        check.whole_number("The number of variables", len(self.variables), 1, MAX_VARIABLES)
        self._marginals = [Marginal(name, distributions[name]) for name in self.variables]

    def __repr__(self) -> str:
        return f"Marginals({', '.join(marginal.describe() for marginal in self._marginals)})"

    def _columns(self, date: int) -> tuple[Column, ...]:
        return tuple(Column(name, date) for name in self.variables)

    def _family(self, sample: Sample, date: int, drawn: Sequence[str]) -> MarginalsFamily:
        return MarginalsFamily(self._marginals, self._columns(date), sample)


class Marginal:
    """One variable's distribution, as a function of the parameters in `estimated`."""

    def __init__(self, variable: str, given: Any) -> None:
        from scipy import stats

        self.variable, self._family = variable, getattr(given, "dist", given)
        if not isinstance(self._family, stats.rv_continuous | stats.rv_discrete):
            raise InputError(f"{variable!r} needs a distribution such as stats.gamma or stats.gamma(2), not {given!r}.")
        self.discrete = isinstance(self._family, stats.rv_discrete)
        self._args, self._keywords = getattr(given, "args", ()), getattr(given, "kwds", {})
        self._shapes = (self._family.shapes or "").replace(",", " ").split()
        self.estimated: list[str] = []
        self._known = given is not self._family or (self.discrete and not self._shapes)
        if self._known:
            ends = np.array(self.call("support", np.empty(0)))
            if ends.shape != (2,) or np.isnan(ends).any():
                raise InputError(f"The distribution of {variable!r} needs valid parameters, each one number.")
            return
        finite = np.isfinite([self._family.a, self._family.b]).sum()
        placing = [] if self.discrete or finite == 2 else ["scale"] if finite else ["loc", "scale"]
        self.estimated = [*self._shapes, *placing]
        if not self.estimated:
            raise self._moving_support()

    def describe(self) -> str:
        arguments = [*(f"{x:g}" for x in self._args), *(f"{name}={x:g}" for name, x in self._keywords.items())]
        return f"{self.variable} ~ {self._family.name}" + (f"({', '.join(arguments)})" if self._known else "")

    def call(self, method: str, values: Floats, *x: Floats) -> Any:
        keywords = {**self._keywords, **dict(zip(self.estimated, values, strict=True))}
        with np.errstate(all="ignore"):
            return getattr(self._family, method)(*x, *self._args, **keywords)

    def logpdf(self, values: Floats, x: Floats) -> Floats:
        return np.asarray(self.call("logpmf" if self.discrete else "logpdf", values, x), dtype=float)

    def quantiles(self, values: Floats, shocks: Floats) -> Floats:
        from scipy.special import ndtr

        result, tail, high = np.empty(shocks.shape), ndtr(-np.abs(shocks)), shocks > 0
        result[high], result[~high] = self.call("isf", values, tail[high]), self.call("ppf", values, tail[~high])
        # Far out, SciPy may round to an end of the support, where the equations need not be defined.
        lower, upper = self.call("support", values)
        inside = (lower < result) & (result < upper)
        return np.interp(shocks, shocks[inside], result[inside]) if inside.any() and not inside.all() else result

    def slopes(self, function: Callable[[Floats, Floats], Floats], values: Floats, x: Floats) -> list[Floats]:
        """The derivative of function(values, x) in each parameter."""
        sizes = [values[-1] if name == "loc" else abs(v) or 1.0 for name, v in zip(self.estimated, values, strict=True)]
        with np.errstate(invalid="ignore"):
            return list(jacobian_with_steps(lambda moved: function(moved, x), values, 1e-5 * np.array(sizes)))

    def start(self, x: Floats) -> Floats:
        if self._known:
            return np.empty(0)
        if self.discrete:
            guesses = map(np.array, itertools.product((0.1, 0.5, 0.9, 2.0, 10.0, x.mean()), repeat=len(self._shapes)))
            values = max(guesses, key=lambda guess: np.nan_to_num(self.logpdf(guess, x).sum(), nan=-np.inf))
        else:
            values = self._fit(x)
        ends = self.call("support", values)
        for step in np.diag(0.01 * np.abs(values)):
            if not any(np.array_equal(self.call("support", values + move), ends) for move in (step, -step)):
                raise self._moving_support()
        return values

    def support(self, values: Floats) -> tuple[Floats, list[int]]:
        """The outcomes of a discrete variable, and the positions at which an infinite tail was cut."""
        (lower, upper), middle = self.call("support", values), self.call("median", values)
        if hasattr(self._family, "xk"):
            return self._family.xk.astype(float) + (lower - self._family.a), []
        points = np.arange(max(lower, middle - MAX_BRANCHES), min(upper, middle + MAX_BRANCHES) + 1, dtype=float)
        logs = self.logpdf(values, points)
        points = points[logs > logs.max() - _NEGLIGIBLE]
        return points, [0] * int(points[0] > lower) + [len(points) - 1] * int(points[-1] < upper)

    def _fit(self, x: Floats) -> Floats:
        placed = {"loc": 0.0, "scale": 1.0}
        held = {f"f{name}": value for name, value in placed.items() if name not in self.estimated}
        # SciPy's search has absolute tolerances, so it gets the data in standard units.
        shift, unit = x.mean() * ("loc" in self.estimated), (x.std() or 1.0) if "scale" in self.estimated else 1.0
        try:
            with warnings.catch_warnings(action="ignore"):
                *shapes, loc, scale = self._family.fit((x - shift) / unit, **held)
        except (ValueError, RuntimeError) as error:
            raise InputError(f"{self._family.name} cannot be fitted to {self.variable!r}: {error}") from None
        placed = {"loc": shift + unit * loc, "scale": unit * scale}
        return np.array([*shapes, *(placed[name] for name in self.estimated[len(shapes) :])])

    def _moving_support(self) -> InputError:
        return InputError(
            f"The parameters of {self._family.name} move the ends of its support, so their estimates are not normal. "
            f"Give {self.variable!r} a frozen distribution, as in stats.uniform(0, 1)."
        )


class MarginalsFamily(Family):
    """Nodes are tables of quantiles and probabilities. Each input is a change in a parameter, and is zero."""

    shocks, kinked = 0, True

    def __init__(self, marginals: list[Marginal], columns: tuple[Column, ...], sample: Sample) -> None:
        self.marginals, self.variables, self.drawn = marginals, columns, columns
        self.names = tuple(f"{own.variable}:{name}" for own in marginals for name in own.estimated)
        self.description = f"independent {', '.join(own.describe() for own in marginals)}"
        self.discrete = tuple(own.variable for own in marginals if own.discrete)
        self.extra_shocks = len(marginals) - len(self.discrete)
        starts = [own.start(x) for own, x in zip(marginals, self.prepare(sample), strict=True)]
        self._start = np.concatenate(starts)
        supports = [own.support(values) for own, values in zip(marginals, starts, strict=True) if own.discrete]
        self.supports, sizes = [points for points, _ in supports], [len(points) for points, _ in supports]
        self.branches = check.whole_number("The number of discrete outcomes", math.prod(sizes), 1, MAX_BRANCHES)
        grid = np.indices(sizes).reshape(len(sizes), self.branches)
        last = [np.isin(positions, cuts) for positions, (_, cuts) in zip(grid, supports, strict=True)]
        self.grid, self.last_branches = grid, tuple(np.flatnonzero(np.any(last, axis=0)).tolist())
        self.node_map = self._node_map()

    def prepare(self, sample: Sample, memory: Floats | None = None) -> list[Floats]:
        return [sample.columns[column] for column in self.variables]

    def start(self, data: list[Floats]) -> Floats:
        return self._start.copy()

    def at(self, values: Floats, data: list[Floats]) -> MarginalsState:
        return MarginalsState(self, values, data)

    def _node_map(self) -> NodeMap:
        """Each variable has tables of its value, its scores, and its log probability or its value's slopes."""
        outcomes: dict[Column, Expression] = {}
        changes: list[syntax.Input] = []
        scores: list[syntax.Input] = []
        tables, log_weights = [], []
        for k, (own, column) in enumerate(zip(self.marginals, self.variables, strict=True)):
            count = len(own.estimated)
            (value, log_weight), own_changes = syntax.inputs(f"value{k}", 2), syntax.inputs(f"change{k}", count)
            own_scores, slopes = syntax.inputs(f"score{k}", count), syntax.inputs(f"slope{k}", count)
            changes += own_changes
            scores += own_scores
            if own.discrete:
                tables += [value, *own_scores, log_weight]
                outcomes[column] = value
                log_weights += [log_weight, *map(multiply, own_changes, own_scores)]
            else:
                tables += [value, *own_scores, *slopes]
                outcomes[column] = add(value, *map(multiply, own_changes, slopes))
        weight = add(*log_weights) if log_weights else None
        return NodeMap(
            outcomes, (), tuple(scores), scalar_inputs=tuple(changes), tables=tuple(tables), log_weight=weight
        )


class MarginalsState(DirectState):
    def __init__(self, family: MarginalsFamily, values: Floats, data: list[Floats]) -> None:
        splits = np.cumsum([len(own.estimated) for own in family.marginals])[:-1]
        self._family, self._parts = family, list(zip(family.marginals, np.split(values, splits), data, strict=True))
        self.logpdf = np.sum([own.logpdf(own_values, x) for own, own_values, x in self._parts], axis=0)
        self.row_values, self.scalar_values = np.empty((len(self.logpdf), 0)), np.zeros(len(values))

    def tables(self, extra: Floats, branch: Indices) -> Sequence[Floats]:
        shocks, supports, tables = iter(extra), zip(self._family.supports, self._family.grid, strict=True), []
        for own, values, _ in self._parts:
            if own.discrete:
                x, positions = next(supports)
                positions, last = positions[branch], [own.logpdf(values, x)]
            else:
                distinct, positions = np.unique(next(shocks), return_inverse=True)
                x, last = own.quantiles(values, distinct), own.slopes(own.quantiles, values, distinct)
            tables += [table[positions] for table in (x, *own.slopes(own.logpdf, values, x), *last)]
        return tables

    @cached_property
    def own_scores(self) -> Floats:
        slopes = [slope for own, values, x in self._parts for slope in own.slopes(own.logpdf, values, x)]
        return np.array(slopes).reshape(len(slopes), len(self.logpdf)).T
