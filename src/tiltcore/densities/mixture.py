"""Finite mixtures of Gaussian VARs with constant weights."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import IdentificationError, InputError
from tiltcore._types import Floats, Indices
from tiltcore.data.sample import Sample
from tiltcore.densities.density import Density
from tiltcore.densities.elliptical import ErrorTerms
from tiltcore.densities.nodes import NodeMap
from tiltcore.densities.regression import Regression, RegressionFamily
from tiltcore.densities.state import DensityState
from tiltcore.densities.var import VAR, VARState
from tiltcore.language import syntax
from tiltcore.language.syntax import Column, Expression, add, multiply

MAX_COMPONENTS = 10
_EM_ROUNDS, _EM_TOLERANCE = 300, 1e-3
# The likelihood is unbounded as a component closes in on a few rows. Those maxima are not estimates.
_NARROWEST = 1e-4


@dataclass(frozen=True)
class Mixture(Density):
    """A mixture of `components` copies of a Gaussian `VAR`, each with its own coefficients and covariance."""

    var: VAR
    components: int = 2

    def __post_init__(self) -> None:
        if not isinstance(self.var, VAR) or self.var.errors != "normal":
            raise InputError(
                'A Mixture takes one VAR with normal errors, as in Mixture(VAR(["c", "R"]), 2). '
                "Put any restrictions on the mixture."
            )
        count = check.whole_number("components", self.components, 2, MAX_COMPONENTS)
        self.__dict__.update(components=count, variables=self.var.variables)

    def _exogenous(self, date: int) -> dict[str, Expression]:
        return self.var._exogenous(date)

    def _columns(self, date: int) -> tuple[Column, ...]:
        return self.var._columns(date)

    def _family(self, sample: Sample, date: int, drawn: Sequence[str]) -> MixtureFamily:
        return MixtureFamily(self, date, drawn)


class MixtureFamily(RegressionFamily):
    """The parameters are those of each component, heaviest first, then the weights of all but the first."""

    def __init__(self, mixture: Mixture, date: int, drawn: Sequence[str]) -> None:
        self.branches = count = mixture.components
        super().__init__(mixture.var, date, drawn)
        own = (*self.coefficient_names, *self.pair_names("cov", True))
        numbered = (f"{name}[{k + 1}]" for k in range(count) for name in own)
        self.names = (*numbered, *(f"weight[{k + 1}]" for k in range(1, count)))
        self.description = f"mixture of {count} " + self.describe(f"VAR({self.spec.lags})s")

    def at(self, values: Floats, data: Regression) -> MixtureState | None:
        weights = values[1 - self.branches :]
        if weights.min() <= 0 or weights.sum() >= 1:
            return None
        try:
            return MixtureState(self, values, data)
        except np.linalg.LinAlgError:
            return None

    def start(self, data: Regression) -> Floats:
        """The best of several runs of EM, which start from splits of the rows by their errors."""
        coefficients, cov = self.least_squares(data)
        runs = [self._em(data, shares, cov) for shares in self._splits(data.y - data.z @ coefficients, cov)]
        if not any(runs):
            raise IdentificationError(
                f"The data do not support {self.branches} components: one always closes in on a few rows. "
                "Use fewer components or lags."
            )
        return max(filter(None, runs), key=lambda run: run[0])[1]

    def degeneracy(self, values: Floats, start: Floats) -> str | None:
        count, first = len(self.variables), len(self.coefficient_names)
        lower, cov = np.tril_indices(count), np.zeros((2, self.branches, count, count))
        cov[:, :, *lower] = np.array([values, start])[:, : 1 - self.branches].reshape(2, self.branches, -1)[
            :, :, first:
        ]
        now, before = np.linalg.cholesky(cov).diagonal(axis1=2, axis2=3)
        fewest = values[1 - self.branches :].min() < _NARROWEST * start[1 - self.branches :].min()
        return "a component closes in on a few rows" if fewest or (now**2 < _NARROWEST * before**2).any() else None

    def _splits(self, errors: Floats, cov: Floats) -> Iterator[Floats]:
        size = np.einsum("na,ab,nb->n", errors, np.linalg.inv(cov), errors)
        for score, bend in ((size, 1.0), (size, 2.5), *((column, 1.0) for column in errors.T[:4])):
            ranks = (np.argsort(np.argsort(score)) + 0.5) / len(score)
            yield 0.9 * np.eye(self.branches)[(ranks**bend * self.branches).astype(int)] + 0.1 / self.branches

    def _em(self, data: Regression, shares: Floats, pooled: Floats) -> tuple[float, Floats] | None:
        lower, previous, whiten = np.tril_indices(len(pooled)), -np.inf, np.linalg.inv(np.linalg.cholesky(pooled))
        for _ in range(_EM_ROUNDS):
            counts, parts = shares.sum(axis=0), []
            if counts.min() < len(self.regressors) + len(pooled) + 1:
                return None
            order = np.argsort(-counts)
            for k in order:
                roots = np.sqrt(shares[:, k : k + 1])
                try:
                    coefficients, cov = self.least_squares(data._replace(y=roots * data.y, z=roots * data.z))
                except IdentificationError:
                    return None
                cov *= len(shares) / counts[k]
                if np.linalg.eigvalsh(whiten @ cov @ whiten.T)[0] < _NARROWEST:
                    return None
                parts += [coefficients.T.ravel(), cov[lower]]
            values = np.concatenate([*parts, counts[order[1:]] / len(shares)])
            state = MixtureState(self, values, data)
            shares, gain, previous = state.shares, state.logpdf.sum() - previous, state.logpdf.sum()
            if gain < _EM_TOLERANCE:
                break
        return previous, values

    def _node_map(self) -> NodeMap:
        count, components = self.shocks, range(self.branches)
        terms = [ErrorTerms(count, False, tag=str(k)) for k in components]
        means = [syntax.inputs(f"mean{k}", count) for k in components]
        chosen, log_weights = syntax.inputs("chosen", self.branches), syntax.inputs("log weight", self.branches)
        modelled = [
            add(*(multiply(chosen[k], part) for k in components for part in (means[k][a], terms[k].errors[a])))
            for a in range(count)
        ]
        of_means = (multiply(chosen[k], pull) for k in components for pull in terms[k].pulls)
        of_roots = (multiply(chosen[k], score) for k in components for score in terms[k].scores)
        return NodeMap(
            self.outcomes(modelled),
            terms[0].shocks,
            (*of_means, *of_roots, *chosen),
            row_inputs=tuple(mean for own in means for mean in own),
            scalar_inputs=(*(entry for own in terms for entry in own.inputs), *log_weights),
            scalar_constants=tuple(entry for own in terms for entry in own.constants),
            tables=chosen,
            log_weight=add(*map(multiply, chosen, log_weights)),
        )


class MixtureState(DensityState):
    def __init__(self, family: MixtureFamily, values: Floats, data: Regression) -> None:
        count = family.branches
        self._weights = np.append(1 - values[1 - count :].sum(), values[1 - count :])
        self._parts = parts = [VARState(family, own, data) for own in values[: 1 - count].reshape(count, -1)]
        self.row_values = np.hstack([part.row_values for part in parts])
        self.scalar_values = np.concatenate(
            [*(part.errors.inputs for part in parts), np.log(self._weights), *(part.errors.constants for part in parts)]
        )

    @cached_property
    def logpdf(self) -> Floats:  # type: ignore[override]
        logpdf: Floats = np.logaddexp.reduce(self._joint_logpdf, axis=1)
        return logpdf

    @cached_property
    def shares(self) -> Floats:
        """The probability of each component, given a row's outcomes."""
        return np.exp(self._joint_logpdf - self.logpdf[:, None])

    @cached_property
    def _joint_logpdf(self) -> Floats:
        return np.column_stack([part.logpdf for part in self._parts]) + np.log(self._weights)

    def tables(self, extra: Floats, branch: Indices) -> Sequence[Floats]:
        return [(branch == k).astype(float) for k in range(len(self._parts))]

    def scores(self, input_slopes: Floats | None, by_row: bool) -> Floats:
        scores = self._row_scores(self.shares, input_slopes)
        return scores if by_row else scores.sum(axis=0)

    def scores_in_branch(self, branch: Indices) -> Floats:
        return self._row_scores(np.eye(len(self._parts))[branch], None)

    def _row_scores(self, shares: Floats, input_slopes: Floats | None) -> Floats:
        count = len(self._parts)
        of_log_weights = shares
        slopes: Sequence[Floats | None] = [None] * count
        if input_slopes is not None:
            of_means, of_roots, more = np.hsplit(input_slopes, [self.row_values.shape[1], -count])
            slopes = [
                np.hstack(own) for own in zip(np.hsplit(of_means, count), np.hsplit(of_roots, count), strict=True)
            ]
            of_log_weights = of_log_weights + more
        parts = [part.weighted_scores(shares[:, k : k + 1], slopes[k]) for k, part in enumerate(self._parts)]
        of_weights = of_log_weights / self._weights
        return np.hstack([*parts, of_weights[:, 1:] - of_weights[:, :1]])
