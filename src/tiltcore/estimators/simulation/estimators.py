"""The efficient method of moments (Gallant and Tauchen 1996), and two estimators to set beside it."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Seed
from tiltcore.data.frame import Data
from tiltcore.data.sample import Missing
from tiltcore.densities.density import Density
from tiltcore.densities.density_fit import DensityFit, fit_density, fitted_density
from tiltcore.densities.specification import (
    required_columns,
)
from tiltcore.estimators.simulation.fit import SimulatedFit
from tiltcore.estimators.simulation.matching import LENGTH, Matching, Options
from tiltcore.estimators.simulation.simulator import Simulator, as_simulator
from tiltcore.estimators.simulation.statistics import Means, Scores
from tiltcore.inference.binding import BoundData
from tiltcore.inference.long_run import HAC, CovarianceChoice
from tiltcore.language import syntax
from tiltcore.language.parser import parse_expression
from tiltcore.numerics.integration import IntegrationRule
from tiltcore.numerics.minima import Starts
from tiltcore.runtime.executors import Executor
from tiltcore.runtime.threads import serial_blas

_SERIAL = HAC()


@serial_blas
def emm(
    simulator: Simulator,
    data: Data,
    *,
    score: Density | DensityFit,
    length: int = LENGTH,
    paths: int | None = None,
    burn_in: int | None = None,
    antithetic: bool = False,
    conditional: bool | None = None,
    integration: IntegrationRule | None = None,
    cov: CovarianceChoice = None,
    recenter: bool | None = None,
    step: float | None = None,
    starts: Starts = None,
    missing: Missing = "raise",
    rng: Seed = None,
    executor: Executor = None,
) -> SimulatedFit:
    """Choose the parameters at which a density, fitted to the data, has mean scores of zero on the simulation.

    Parameters
    ----------
    simulator, data
        A `Simulator` or a `DSGE` model, and a table with the variables of it that are observed.
    score
        The score generator: any density, such as `GARCH` or `SNP`, or a fit of one, which is fitted anew.
    length
        How many periods are simulated, over all paths. Their shocks are the same at all parameter values.
    paths, burn_in
        How many paths share that length, by default up to 128, and how many periods each first runs for nothing.
        By default that is 100, raised until it no longer matters. A conditional model has as many paths as reach the
        length, and a burn-in only for its latent variables.
    antithetic
        Pair each path with one that has the opposite shocks.
    conditional
        Simulate the rows of the data, from its first values and given its other columns, instead of a stationary
        process. By default, only if the simulator or the score reads a column that is not simulated.
    integration
        A rule, such as `Quadrature`, in place of random shocks. Each row must depend on a few shocks only.
    cov
        None for the outer product of the scores, which suits a generator that fits well; else `HAC` or `Cluster`.
    recenter
        Take each row's simulated mean off its scores before their covariance is formed, and estimate again. A
        conditional model does so by default, or else variation in its covariates could count as noise.
    step
        Numerical derivatives move the scores by about this many standard errors; by default 0.01. A simulator that
        jumps in its parameters needs about 1.
    starts, missing, executor
        As for `gmm`.
    rng
        The seed of the shocks.
    """
    options = Options(
        length=length, paths=paths, burn_in=burn_in, antithetic=antithetic, conditional=conditional,
        integration=integration, cov=cov, recenter=recenter, step=step, starts=starts, missing=missing, rng=rng,
        executor=executor,
    )  # fmt: skip
    return _match_scores("Efficient method of moments", simulator, data, score, options, binding=False)


@serial_blas
def indirect_inference(
    simulator: Simulator, data: Data, *, score: Density | DensityFit, **options: Any
) -> SimulatedFit:
    """Match a density's estimates on the simulation to those on the data. The arguments are those of `emm`.

    The two agree to first order. This one fits the density anew at every point, so it is slower.
    """
    return _match_scores("Indirect inference", simulator, data, score, _read(options), binding=True)


@serial_blas
def smm(
    simulator: Simulator,
    data: Data,
    *,
    moments: str | Sequence[str] | Mapping[str, str],
    cov: CovarianceChoice = _SERIAL,
    **options: Any,
) -> SimulatedFit:
    """The simulated method of moments: match the means of expressions, such as "y^2 * y(-1)^2".

    `moments` is a list of them, or a dict by label. The other arguments are those of `emm`, but the covariance is
    HAC by default, since chosen moments are usually serially correlated.
    """
    texts = dict(moments) if isinstance(moments, Mapping) else {text: text for text in check.names("moments", moments)}
    parsed = {str(label): parse_expression(check.instance("A moment", x, str, "text")) for label, x in texts.items()}
    if not (columns := syntax.columns_in(parsed.values())):
        raise InputError("moments must use the simulator's variables.")
    latest = max(column.shift for column in columns)
    parsed = {label: syntax.shifted(expression, -latest) for label, expression in parsed.items()}
    columns = syntax.columns_in(parsed.values())
    every = [syntax.Column(c.name, shift) for c in columns for shift in range(c.shift, 1)]
    matching = Matching(simulator, data, list(dict.fromkeys(every)), _read({**options, "cov": cov}))
    return matching.fit("Simulated method of moments", Means(parsed, matching.sample), None)


def _read(options: dict[str, Any]) -> Options:
    for name in options:
        check.one_of("option", name, [field.name for field in dataclasses.fields(Options)])
    return Options(**options)


def _match_scores(
    title: str, simulator: Simulator, data: Data, score: Density | DensityFit, options: Options, binding: bool
) -> SimulatedFit:
    density = score.density() if isinstance(score, DensityFit) else score
    check.instance("score", density, Density, 'a density such as GARCH("y")')  # type: ignore[type-abstract]
    columns = required_columns(density, 0)
    if leads := [column for column in columns if column.shift > 0]:
        raise InputError(f"A score generator cannot use {check.listing(leads)}. Shift that column in the data.")
    made = as_simulator(simulator)._engine.variables
    for name in density.variables if made is not None else ():
        check.one_of("variable of the simulator", name, made or ())
    matching = Matching(simulator, data, columns, options)
    alone = fit_density(density, BoundData(matching.frame), matching.sample)
    if options.integration is not None and fitted_density(alone).family.recursive:
        raise InputError("integration needs each row to depend on a few shocks only, which a GARCH score does not.")
    return matching.fit(title, Scores(fitted_density(alone), columns), alone, binding)
