"""Finite mixtures of Gaussian VARs with constant weights: f(y | z) = Σ_k π[k] N(y; B[k]'z, Σ[k])."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import IdentificationError, InputError
from tiltcore._types import Floats, Indices
from tiltcore.data.sample import Sample
from tiltcore.densities.density import Density
from tiltcore.densities.elliptical import ErrorTerms, lower_triangles
from tiltcore.densities.nodes import NodeMap
from tiltcore.densities.regression import Regression, RegressionFamily
from tiltcore.densities.state import DensityState
from tiltcore.densities.var import VAR, VARState
from tiltcore.language import syntax
from tiltcore.language.syntax import Column, Expression, add, multiply

MAX_COMPONENTS = 10
_EM_ROUNDS = 300
_EM_TOLERANCE = 1e-3
# The likelihood is unbounded as a component closes in on a few rows. Those maxima are not estimates.
_NARROWEST = 1e-4


@dataclass(frozen=True)
class Mixture(Density):
    """A mixture of Gaussian VARs with constant weights, each with its own coefficients and covariance.

    Parameters
    ----------
    var
        A `VAR` with normal errors, which gives every component its variables and regressors.
    components
        The number of components.
    """

    var: VAR
    components: int = 2

    def __post_init__(self) -> None:
        if not isinstance(self.var, VAR) or self.var.errors != "normal":
            raise InputError(
                'A Mixture takes one VAR with normal errors, as in Mixture(VAR(["c", "R"]), 2). '
                "Put any restrictions on the mixture."
            )
        components = check.whole_number("components", self.components, 2, MAX_COMPONENTS)
        vars(self).update(components=components, variables=self.var.variables)

    def _exogenous(self, date: int) -> dict[str, Expression]:
        return self.var._exogenous(date)

    def _columns(self, date: int) -> tuple[Column, ...]:
        return self.var._columns(date)

    def _family(self, sample: Sample, date: int, drawn: Sequence[str]) -> MixtureFamily:
        return MixtureFamily(self, date, drawn)


class _EMResult(NamedTuple):
    """Where one run of the EM algorithm ended."""

    log_likelihood: float
    values: Floats


class MixtureFamily(RegressionFamily):
    """The family of a mixture, with a branch for each component.

    The parameters are those of each component, heaviest first, and then the weights of all but the first.
    """

    def __init__(self, mixture: Mixture, date: int, drawn: Sequence[str]) -> None:
        self.branches = mixture.components
        super().__init__(mixture.var, date, drawn)
        numbers = range(1, self.branches + 1)
        of_one_component = (*self.coefficient_names, *self.covariance_names())
        of_components = [f"{name}[{number}]" for number in numbers for name in of_one_component]
        of_weights = [f"weight[{number}]" for number in numbers[1:]]
        self.names = (*of_components, *of_weights)
        self.description = f"mixture of {self.branches} " + self.describe(f"VAR({self.spec.lags})s")

    def split(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the parameters by component, (components, parameters), and the weights of all but the first."""
        n_weights = self.branches - 1
        return values[:-n_weights].reshape(self.branches, -1), values[-n_weights:]

    def at(self, values: Floats, data: Regression) -> MixtureState | None:
        """Return the density at those values, or None unless all weights and covariances are positive."""
        _, weights = self.split(values)
        if weights.min() <= 0 or weights.sum() >= 1:
            return None
        try:
            return MixtureState(self, values, data)
        except np.linalg.LinAlgError:
            return None

    def start(self, data: Regression) -> Floats:
        """Return the best of several runs of EM, which start from splits of the rows by their errors."""
        coefficients, pooled_cov = self.least_squares(data)
        errors = data.y - data.z @ coefficients
        runs = [self._run_em(data, split, pooled_cov) for split in self._first_splits(errors, pooled_cov)]
        finished = [run for run in runs if run is not None]
        if not finished:
            raise IdentificationError(
                f"The data do not support {self.branches} components: one always closes in on a few rows. "
                "Use fewer components or lags."
            )
        return max(finished, key=lambda run: run.log_likelihood).values

    def degeneracy(self, values: Floats, start: Floats) -> str | None:
        """Give up once a weight or a variance has shrunk to a tiny share of what it was at the start."""
        components, weights = self.split(values)
        first_components, first_weights = self.split(start)
        vanishing = weights.min() < _NARROWEST * first_weights.min()
        collapsing = self._partial_variances(components) < _NARROWEST * self._partial_variances(first_components)
        if vanishing or collapsing.any():
            return "a component closes in on a few rows"
        return None

    def _partial_variances(self, components: Floats) -> Floats:
        """Return the variance of each error given the errors before it, (components, variables)."""
        covariances = lower_triangles(components[:, len(self.coefficient_names) :], len(self.variables))
        variances: Floats = np.square(np.linalg.cholesky(covariances).diagonal(axis1=1, axis2=2))
        return variances

    def _first_splits(self, errors: Floats, cov: Floats) -> Iterator[Floats]:
        """Yield probabilities of each component in each row, (rows, components), from which to start EM.

        Rows are sorted by the size of their errors, into even groups and then uneven ones, and by single errors.
        """
        squared_distances = np.einsum("na,ab,nb->n", errors, np.linalg.inv(cov), errors)
        sortings = [(squared_distances, 1.0), (squared_distances, 2.5)]
        sortings += [(error, 1.0) for error in errors.T[:4]]
        for key, unevenness in sortings:
            ranks = (np.argsort(np.argsort(key)) + 0.5) / len(key)
            groups = (ranks**unevenness * self.branches).astype(int)
            yield 0.9 * np.eye(self.branches)[groups] + 0.1 / self.branches

    def _run_em(self, data: Regression, posterior: Floats, pooled_cov: Floats) -> _EMResult | None:
        """Run EM from those probabilities of the components. The result is None if a component collapses."""
        whitening = np.linalg.inv(np.linalg.cholesky(pooled_cov))
        log_likelihood = -np.inf
        for _ in range(_EM_ROUNDS):
            values = self._maximization_step(data, posterior, whitening)
            if values is None:
                return None
            state = MixtureState(self, values, data)
            posterior = state.posterior
            previous = log_likelihood
            log_likelihood = state.logpdf.sum()
            if log_likelihood - previous < _EM_TOLERANCE:
                break
        assert values is not None
        return _EMResult(log_likelihood, values)

    def _maximization_step(self, data: Regression, posterior: Floats, whitening: Floats) -> Floats | None:
        """Fit each component by weighted least squares, or return None if one has too few rows or is too narrow.

        `whitening` is the inverse Cholesky factor of the pooled covariance, against which narrowness is judged.
        """
        n_rows = len(posterior)
        n_variables = len(self.variables)
        counts = posterior.sum(axis=0)
        if counts.min() < len(self.regressors) + n_variables + 1:
            return None
        heaviest_first = np.argsort(-counts)
        lower = np.tril_indices(n_variables)
        parts = []
        for component in heaviest_first:
            row_scales = np.sqrt(posterior[:, component, None])
            weighted = data._replace(y=row_scales * data.y, z=row_scales * data.z)
            try:
                coefficients, cov = self.least_squares(weighted)
            except IdentificationError:
                return None
            cov *= n_rows / counts[component]
            if np.linalg.eigvalsh(whitening @ cov @ whitening.T)[0] < _NARROWEST:
                return None
            parts += [coefficients.T.ravel(), cov[lower]]
        weights = counts[heaviest_first[1:]] / n_rows
        return np.concatenate([*parts, weights])

    def _node_map(self) -> NodeMap:
        """Sum the components' outcomes, each times a table that is one in its own branch and zero in the others."""
        components = range(self.branches)
        terms = [ErrorTerms(self.shocks, student=False, tag=str(k)) for k in components]
        means = [syntax.inputs(f"mean{k}", self.shocks) for k in components]
        indicators = syntax.inputs("chosen", self.branches)
        log_weights = syntax.inputs("log weight", self.branches)

        modelled = []
        for variable in range(self.shocks):
            summands = []
            for k in components:
                summands.append(multiply(indicators[k], means[k][variable]))
                summands.append(multiply(indicators[k], terms[k].errors[variable]))
            modelled.append(add(*summands))
        in_means = [multiply(indicators[k], score) for k in components for score in terms[k].location_scores]
        in_cholesky = [multiply(indicators[k], score) for k in components for score in terms[k].scores]
        cholesky_entries = [entry for k in components for entry in terms[k].inputs]
        return NodeMap(
            outcomes=self.outcomes(modelled),
            shocks=terms[0].shocks,
            scores=(*in_means, *in_cholesky, *indicators),
            row_inputs=tuple(mean for k in components for mean in means[k]),
            scalar_inputs=(*cholesky_entries, *log_weights),
            scalar_constants=tuple(entry for k in components for entry in terms[k].constants),
            tables=indicators,
            log_weight=add(*map(multiply, indicators, log_weights)),
        )


class MixtureState(DensityState):
    """A mixture at parameter values. The inputs are the components' means, their Cholesky factors, and log weights."""

    def __init__(self, family: MixtureFamily, values: Floats, data: Regression) -> None:
        by_component, later_weights = family.split(values)
        self._weights = np.append(1 - later_weights.sum(), later_weights)
        self._components = [VARState(family, parameters, data) for parameters in by_component]
        self.row_values = np.hstack([component.row_values for component in self._components])
        inputs = [component.errors.inputs for component in self._components]
        constants = [component.errors.constants for component in self._components]
        self.scalar_values = np.concatenate([*inputs, np.log(self._weights), *constants])

    @cached_property
    def logpdf(self) -> Floats:  # type: ignore[override]
        logpdf: Floats = np.logaddexp.reduce(self._joint_logpdf, axis=1)
        return logpdf

    @cached_property
    def posterior(self) -> Floats:
        """The probability of each component given a row's outcomes, (rows, components)."""
        return np.exp(self._joint_logpdf - self.logpdf[:, None])

    @cached_property
    def _joint_logpdf(self) -> Floats:
        """The joint log density of a row's outcomes and each component, (rows, components)."""
        return np.column_stack([component.logpdf for component in self._components]) + np.log(self._weights)

    def tables(self, extra: Floats, branch: Indices) -> Sequence[Floats]:
        return [(branch == k).astype(float) for k in range(len(self._components))]

    def scores(self, input_derivatives: Floats | None, by_row: bool) -> Floats:
        scores = self._row_scores(self.posterior, input_derivatives)
        return scores if by_row else scores.sum(axis=0)

    def scores_in_branch(self, branch: Indices) -> Floats:
        certain = np.eye(len(self._components))[branch]
        return self._row_scores(certain, None)

    def _row_scores(self, posterior: Floats, input_derivatives: Floats | None) -> Floats:
        """Average the scores of the outcomes and each component over `posterior`, and add any other term's."""
        count = len(self._components)
        in_log_weights = posterior
        by_component: Sequence[Floats | None] = [None] * count
        if input_derivatives is not None:
            n_means = self.row_values.shape[1]
            in_means = np.hsplit(input_derivatives[:, :n_means], count)
            in_cholesky = np.hsplit(input_derivatives[:, n_means:-count], count)
            by_component = [np.hstack(pair) for pair in zip(in_means, in_cholesky, strict=True)]
            in_log_weights = posterior + input_derivatives[:, -count:]

        in_components = [
            component.weighted_scores(posterior[:, k : k + 1], by_component[k])
            for k, component in enumerate(self._components)
        ]
        in_weights = in_log_weights / self._weights
        # The first weight is one less the sum of the others.
        return np.hstack([*in_components, in_weights[:, 1:] - in_weights[:, :1]])
