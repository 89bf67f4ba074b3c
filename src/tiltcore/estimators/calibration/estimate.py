"""Minimum-distance estimation with worst-case standard errors (Cocci and Plagborg-Møller 2024)."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import ConvergenceError, ConvergenceWarning, InputError
from tiltcore._types import Bools, Floats
from tiltcore.estimators.calibration.conditions import Explicit, read_conditions
from tiltcore.estimators.calibration.estimator import Estimator
from tiltcore.estimators.calibration.fit import Calibration
from tiltcore.estimators.calibration.labels import Labels, split
from tiltcore.estimators.calibration.results import describe_cases, estimates_from
from tiltcore.estimators.calibration.system import Linearization, System
from tiltcore.estimators.calibration.uncertainty import read_knowledge
from tiltcore.estimators.calibration.weighting import Search, Weighting
from tiltcore.language.model import Bounds, Parameters, named_values
from tiltcore.numerics.differences import read_step
from tiltcore.numerics.minima import Starts, distinct_minima, lowest, minima_table, read_starts, search_from
from tiltcore.numerics.optimize import Minimum
from tiltcore.results.estimates import Estimates
from tiltcore.results.fit import announce, search_trouble
from tiltcore.runtime.executors import Executor, check_executor
from tiltcore.runtime.threads import serial_blas

MAX_MOMENTS = 2000
_MAX_DISAGREEMENT, _MAX_REWEIGHTINGS = 0.02, 50


@serial_blas
def calibrate(
    h: Callable[..., Any] | str | Sequence[str] | Mapping[Any, str],
    moments: Any,
    params: Mapping[str, float],
    *,
    se: Any = None,
    cov: Any = None,
    corr: Any = None,
    weight: Any = None,
    untargeted: Any = (),
    bounds: Bounds | None = None,
    fixed: Mapping[str, float] | Iterable[str] | None = None,
    fixed_se: Mapping[str, float] | None = None,
    simulation_se: Any = None,
    simulation_cov: Any = None,
    implicit: bool = False,
    jacobian: Callable[[Mapping[str, float]], Any] | None = None,
    step: float | None = None,
    estimate: bool = True,
    starts: Starts = None,
    executor: Executor = None,
) -> Calibration:
    """Match a model's moments to the data's, with inference that holds whatever their unknown correlations are.

    Parameters
    ----------
    h
        A function from a dict of parameters to the model's moments, as a vector, a dict or a Series. Or equations
        in the names of the parameters and the moments, or a dict of an expression for each moment.
    moments
        The estimated moments, as a vector, a dict or a Series. Whatever else has labels is matched by them.
    params, bounds, fixed
        As for `Model`.
    se
        The moments' standard errors, or one for all. Zero means that one is known exactly.
    cov, corr
        What is known of their covariances and correlations: a matrix with NaN for an unknown entry; a labelled
        block; a dict such as ``{("a", "b"): 0}``, where a pair (lower, upper) bounds an entry; or a list of blocks
        and dicts. `corr` may be one number for all pairs. In `cov`, a bootstrap or a fit stands for its covariance.
    weight
        A matrix, or its diagonal. By default each moment has its inverse variance, and exact ones are matched.
    untargeted
        Moments that get no weight, and whose fit is tested.
    fixed_se
        Standard errors of fixed parameters that were estimated elsewhere. `cov` and `corr` may name them.
    simulation_se, simulation_cov
        The noise in a simulated `h`, in the forms of `se` and `cov`. It is added to that of the data.
    implicit
        True if the function is ``h(params, moments)``, and returns conditions that should be zero.
    jacobian
        A function of the parameters that returns the derivatives of `h`, (moments, parameters) or by name.
    step
        Numerical derivatives move the moments by about this many standard errors; by default 0.01.
    estimate
        False takes `params` as estimates that were obtained elsewhere, with this weight.
    starts, executor
        As for `gmm`.
    """
    implicit, estimate = check.flag("implicit", implicit), check.flag("estimate", estimate)
    check_executor(executor)
    parameters, (given, values) = Parameters.stated(params, bounds, fixed), split("moments", moments)
    check.whole_number("The number of moments", len(values), 1, MAX_MOMENTS)
    check.whole_number("The number of free parameters", len(parameters.free), 1)
    labels = Labels(_labels(given, len(values), None if implicit or not callable(h) else h, parameters))
    if (wrong := ~np.isfinite(values)).any():
        raise InputError(f"The moment {labels.quoted(wrong)} is missing or infinite.")
    conditions = read_conditions(h, parameters.names, np.append(parameters.values, values), labels, jacobian, implicit)

    external = named_values("fixed_se", {} if fixed_se is None else fixed_se)
    for name in external:
        check.one_of(
            "fixed parameter in fixed_se:", name, [x for x in parameters.names if x not in parameters.free_names]
        )
    external = {name: error for name, error in external.items() if error}
    errors = np.full(len(values), np.nan) if se is None else labels.vector("se", se, np.nan)
    sources, errors = Labels([*labels.given, *external]), np.append(errors, list(external.values()))
    knowledge = read_knowledge(sources, len(values), errors, cov, corr, simulation_se, simulation_cov)
    if not knowledge.se.any():
        raise InputError("Every standard error is zero, so there is no uncertainty to report.")
    if (simulation_se is not None or simulation_cov is not None) and not conditions.explicit:
        raise InputError("Simulation noise applies only where the model gives a value for each moment.")
    if step is not None and not conditions.numerical:
        raise InputError("step applies only to numerical derivatives.")
    if starts is not None and not estimate:
        raise InputError("starts has no effect with estimate=False.")

    system = System(conditions, parameters, values, knowledge, read_step(step))
    targeted = ~np.isin(np.arange(len(conditions.labels)), conditions.labels.locate("untargeted", untargeted))
    chosen = None if weight is None else Weighting.read(weight, conditions.labels, targeted)
    points = [parameters.start, *read_starts(starts, parameters)] if estimate else []
    estimator, ends, failure = _estimate(system, chosen, targeted, points, executor)
    return _fit(estimator, ends, failure, "inverse variances" if weight is None else "given")


def _labels(given: list[Any] | None, count: int, h: Callable[..., Any] | None, parameters: Parameters) -> Iterable[Any]:
    """Moments without labels take those that the model returns."""
    if h is not None and given in (None, list(range(count))):
        with np.errstate(all="ignore"):
            returned = split("The result of h", h(dict(zip(parameters.names, parameters.values, strict=True))))[0]
        if returned is not None and len(returned) == count and set(returned) != set(range(count)):
            return returned
    return range(count) if given is None else given


def _estimate(
    system: System, chosen: Weighting | None, targeted: Bools, points: list[Floats], executor: Executor
) -> tuple[Estimator, Sequence[Minimum | None], str | None]:
    linear = _linearize(system, system.parameters.start, "the start values")
    weighting = chosen or Weighting.default(linear, targeted)
    weighting.require_order(len(linear.x))
    ends: Sequence[Minimum | None] = []
    failure = None
    for _ in range(_MAX_REWEIGHTINGS if points else 0):
        exact = np.diag(1 / linear.units)[weighting.held]
        ends = search_from(Search(system, weighting.standard_root(linear), exact), points, executor)
        if (best := lowest(ends)) is None:
            weighting.require_identification(linear, system, "the start values")
            if len(exact):
                held = system.conditions.labels.quoted(weighting.held)
                raise ConvergenceError(f"No parameters were found that match {held} exactly. Try other start values.")
            raise InputError("The distance overflows at the start values. Start nearer to values that fit.")
        before, linear, failure = linear, _linearize(system, best.x, "the estimate"), best.failure
        # The variances of implicit conditions depend on the parameters, so their weights are iterated.
        if chosen or failure or np.allclose(linear.units[~linear.exact], before.units[~linear.exact], 1e-7, 0):
            break
        weighting, points = Weighting.default(linear, targeted), [best.x, *points[1:]]
        failure = "the weights did not settle"
    weighting.require_identification(linear, system, "the estimate" if not failure else "the end of the search")
    estimator, inside = Estimator(system, weighting, linear), (best := lowest(ends)) and not best.at_bound.any()
    if inside and not failure and (missed := estimator.unmatched() & weighting.targeted).any():
        failure = f"no nearby parameters match {system.conditions.labels.quoted(missed)}"
    return estimator, ends, failure


def _linearize(system: System, x: Floats, where: str) -> Linearization:
    if (linear := system.linearize(x)) is None:
        raise InputError(f"The model has no finite derivative at {where} ({system.parameters.describe(x)}).")
    return linear


def _doubts(estimator: Estimator, estimates: Estimates, settled: bool, given: bool) -> Iterator[str]:
    system, linear, parameters = estimator.system, estimator.linear, estimator.system.parameters
    names, free = np.array(parameters.names), parameters.free
    remaining = np.abs(linear.errors @ estimator.response) / np.sqrt(estimates.cov.diagonal())[free]
    if settled and given and (far := remaining > 0.25).any():
        yield (
            f"The given value of {check.quoted(names[free][far])} is up to {remaining[far].max():.3g} standard errors "
            "from the minimum under this weight. The inference holds only for the weight behind the estimates."
        )
    elif settled and (missed := estimator.unmatched()).any():
        yield f"The model misses {system.conditions.labels.quoted(missed)}, and no sampling error can explain that."
    if doubt := system.differences.roughness_warning(linear.roughness, parameters.names):
        yield doubt
    if isinstance(system.conditions, Explicit) and not system.conditions.numerical:
        shares = system.disagreement(linear)
        if (wrong := shares > _MAX_DISAGREEMENT).any():
            yield (
                f"jacobian differs from the numerical derivative in {check.quoted(names[free][wrong])} by up to "
                f"{shares[wrong].max():.0%}. Check it; rows without labels must be in the order of the moments."
            )


def _fit(estimator: Estimator, ends: Sequence[Minimum | None], failure: str | None, weight: str) -> Calibration:
    system, linear, weighting = estimator.system, estimator.linear, estimator.weighting
    parameters, knowledge, labels = system.parameters, system.knowledge, system.conditions.labels
    gradients, free = np.eye(len(parameters.names)), np.array(parameters.free_names, dtype=object)
    loadings = estimator.loadings(estimator.combinations(gradients), gradients)
    estimates = estimates_from(
        parameters.names, parameters.complete(linear.x), loadings, knowledge, system.conditions.context
    )
    at_bound = tuple(free[(linear.x <= parameters.lower) | (linear.x >= parameters.upper)])

    def distance(errors: Floats) -> float:
        return float(errors @ weighting.matrix @ errors)

    trouble = search_trouble(failure, at_bound)
    trouble += map(ConvergenceWarning, _doubts(estimator, estimates, settled=not (failure or at_bound), given=not ends))
    minima = [
        (end.x, distance(system.conditions.errors(system.point(end.x))), count) for end, count in distinct_minima(ends)
    ]
    counts = f"{len(labels)}" + f", of which {(~weighting.targeted).sum()} untargeted" * (not weighting.targeted.all())
    facts = {
        "Moments": counts,
        "Matched exactly": check.listing(np.array(labels.names)[weighting.held]),
        "Fixed, with errors": check.listing(parameters.names[k] for k in system.external),
        "Weight": weight,
        "Covariance": knowledge.describe(),
        "Standard errors": "from that covariance" if knowledge.complete else "worst case",
        "Criterion": f"{distance(linear.errors):.6g}",
        "Local minima": f"{len(minima)} from {len(ends)} searches" * (len(minima) > 1),
        "Converged": "NO" if failure else "yes" if ends else "the estimates were given",
    }
    return Calibration(
        _title="Minimum distance",
        _estimates=estimates,
        _facts=tuple((label, text) for label, text in facts.items() if text),
        _diagnostics=describe_cases(estimates, loadings, knowledge),
        _figures=(("Observations", ""), ("Moments", f"{len(labels)}"), ("Criterion", facts["Criterion"])),
        _knowledge=knowledge,
        _loadings=loadings,
        _estimator=estimator,
        _minima=minima_table(parameters, minima),
        warnings=announce(trouble),
        nobs=len(labels),
        converged=not failure,
        at_bound=at_bound,
        criterion=distance(linear.errors),
    )
