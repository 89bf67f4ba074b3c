"""Means, quantiles and probability integral transforms of each row, and their standard errors."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import InfeasibleError, InputError
from tiltcore._types import Floats, Indices
from tiltcore.conditional.dating import require_known
from tiltcore.estimators.tilting.prediction.quantities import Quantity, QuantityLike, weighted_quantiles
from tiltcore.estimators.tilting.prediction.tilted_density import Statistic, TiltedDensity
from tiltcore.language.syntax import COMPARISONS, Call, Column
from tiltcore.numerics.integration import IntegrationRule, Sobol

# Steps of the delta method, in standard errors. A sum over Sobol points moves in jumps, so it needs a long one.
_SMOOTH_STEP, _ROUGH_STEP = 1e-3, 0.5
# So does a quantile. Its slope is that of the mean over levels this near, as shares of the smaller tail.
_NEIGHBOURS = np.linspace(-0.1, 0.1, 31)
# A small probability is wanted to some decimals, not to some digits.
_PROBABILITY_SCALE = 0.05


class RowSummary:
    """The mean of a quantity in each row, or given `levels` its quantiles. NaN where the data lack a column of it."""

    def __init__(self, law: TiltedDensity, given: QuantityLike, levels: Floats | None = None) -> None:
        problem = law.problem
        self._quantity = quantity = Quantity(given, problem.model, problem.frame)
        self.label, self._levels, variables = quantity.label, levels, problem.base.family.variables
        self.probability = levels is None and any(
            isinstance(tree, Call) and tree.operation in COMPARISONS for tree in quantity.expressions
        )
        for column in quantity.columns:
            problem.frame.series(column.name)
        require_known(quantity.columns, problem.density, problem.dates)
        drawn = [column for column in quantity.columns if column in variables]
        if not drawn and (early := [c for c in quantity.columns if Column(c.name, problem.date) in variables]):
            raise InputError(f"{early[0]} is already known. The base draws {Column(early[0].name, problem.date)}.")
        known = [column for column in quantity.columns if column not in variables]
        unknown = [column for column in known if column.shift >= problem.date and column not in problem.sample.columns]
        if problem.overlap and unknown:
            raise InputError(
                f"{unknown[0]} is not known in period {problem.date - 1}, and the base does not draw it. "
                f"Add {unknown[0].name!r} to its variables."
            )
        if not problem.sample.in_time and (shifted := [column for column in known if column.shift != problem.date]):
            raise InputError(f"The model has no leads or lags, so {check.listing(shifted)} has no meaning.")
        self._law, self._known = (
            law.drawing(drawn),
            {c: problem.sample.read(problem.frame, c.name, c.shift) for c in known},
        )
        states = np.column_stack([self._law.inputs, *self._known.values(), np.zeros(len(problem.sample))])
        self._complete = np.flatnonzero(np.isfinite(states).all(axis=1))
        if not len(self._complete):
            raise InputError(f"No row has all of {check.listing(known)}.")
        if not problem.base.family.recursive:
            conditioning = (x for column, x in problem.sample.columns.items() if column not in variables)
            # Rows with equal inputs here may differ at other values of the parameters.
            states = np.column_stack([states, *conditioning])
        _, first, self._state_of = np.unique(states[self._complete], axis=0, return_index=True, return_inverse=True)
        self._rows = self._complete[first]
        smooth = levels is None and self._law.problem.conditions.is_smooth(quantity.expressions)
        results, self._rule = self._law.integrate(
            self._statistic(law.values, levels), self._rows, smooth, repr(self.label)
        )
        self.values = self._by_row(results)

    def standard_errors(self, directions: Floats) -> Floats:
        """By the delta method. The columns of `directions` are independent errors in the values and the base's own."""
        step = _ROUGH_STEP if isinstance(self._rule, Sobol) else _SMOOTH_STEP
        centre = self._at(np.zeros(len(directions)), self._rule)
        assert centre is not None
        total = np.zeros(centre.shape)
        for direction in directions.T:
            sides = [found for sign in (1, -1) if (found := self._at(sign * step * direction, self._rule)) is not None]
            if not sides:
                raise InfeasibleError("There are no bands: beside the estimate, the base or its tilt does not exist.")
            total += np.square((sides[0] - centre if len(sides) == 1 else (sides[0] - sides[1]) / 2) / step)
        return self._by_row(np.sqrt(total))

    def _at(self, move: Floats, rule: IntegrationRule) -> Floats | None:
        law, split = self._law, len(self._law.values)
        law = replace(law, values=law.values + move[:split], own=law.own + move[split:])
        if law.problem.base_at(law.values, law.own) is None:
            return None
        if (levels := self._levels) is not None:
            levels = (levels + np.outer(_NEIGHBOURS, np.minimum(levels, 1 - levels))).ravel()
        try:
            found = law.compute(self._statistic(law.values, levels), rule, self._rows)[0]
        except InfeasibleError:
            return None
        return found if levels is None else found.reshape(len(found), len(_NEIGHBOURS), -1).mean(axis=1)

    def _statistic(self, values: Floats, levels: Floats | None) -> Statistic:
        def statistic(rows: Indices, columns: dict[Column, Floats], weights: Floats) -> tuple[Floats, Floats]:
            known = {column: x[rows].repeat(weights.shape[1]) for column, x in self._known.items()}
            x = self._quantity.on_weighted(values, {**columns, **known}, weights)
            mean = np.einsum("rj,rj->r", weights, x)[:, None]
            # A variance would diverge sooner than the mean, and hide that.
            spread = np.einsum("rj,rj->r", weights, np.abs(x - mean))
            spread[((x == 0) | (x == 1)).all(axis=1)] += _PROBABILITY_SCALE
            return mean if levels is None else weighted_quantiles(x, weights, levels), spread

        return statistic

    def _by_row(self, results: Floats) -> Floats:
        table = np.full((len(self._law.problem.sample), results.shape[1]), np.nan)
        table[self._complete] = results[self._state_of.ravel()]
        return table


def transforms(law: TiltedDensity, rows: Indices, uniforms: Floats) -> Floats:
    """Each variable's distribution function at its observed value. `uniforms` spread the mass of a discrete one."""
    family = law.problem.base.family
    groups = [[column] for column in family.variables]
    if family.simulated:
        # Every node is a whole path, so one pass serves all the variables.
        groups = [list(family.variables)]
    shares = np.hstack([_shares_below(law, rows, group) for group in groups])
    below = shares[:, 0::2]
    equal = shares[:, 1::2] * [column.name in family.discrete for column in family.variables]
    return np.clip(below + uniforms * equal, 0, 1)


def _shares_below(law: TiltedDensity, rows: Indices, variables: list[Column]) -> Floats:
    """Return two columns for each variable: the probabilities of less than its observed value, and of just that."""
    sample = law.problem.sample

    def statistic(which: Indices, columns: dict[Column, Floats], weights: Floats) -> tuple[Floats, Floats]:
        shares = []
        for column in variables:
            values = columns[column].reshape(weights.shape)
            observed = sample.columns[column][which, None]
            shares += [np.einsum("rj,rj->r", weights, chosen) for chosen in (values < observed, values == observed)]
        return np.column_stack(shares), np.full(len(which), 0.5)

    smooth = all(column.name in law.problem.base.family.discrete for column in variables)
    label = check.quoted(law.labels[column] for column in variables)
    return law.drawing(variables).integrate(statistic, rows, smooth, label)[0]
