"""The generalised method of moments."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

from numpy.typing import ArrayLike

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore.data.frame import TableLike
from tiltcore.data.sample import Missing
from tiltcore.estimators.moments.gmm_estimator import METHODS, GMMEstimator, GMMFit
from tiltcore.estimators.moments.instruments import AnyInstruments, data_expressions, separate_optimal
from tiltcore.estimators.moments.system import MomentSystem
from tiltcore.estimators.moments.weights import FirstWeight
from tiltcore.inference.long_run import HAC, CovarianceChoice
from tiltcore.language import syntax
from tiltcore.language.model import Model, require_estimable
from tiltcore.numerics.minima import Starts, read_starts
from tiltcore.runtime.executors import Executor
from tiltcore.runtime.threads import serial_blas


@serial_blas
def gmm(
    model: Model,
    data: TableLike,
    *,
    instruments: AnyInstruments = (),
    constant: bool = True,
    method: Literal["one_step", "two_step", "iterated", "cue"] = "two_step",
    first_step: Literal["2sls", "identity"] = "2sls",
    weight: ArrayLike | None = None,
    payoffs: str | Sequence[str] | None = None,
    cov: CovarianceChoice = None,
    center: bool = True,
    misspecification_robust: bool = False,
    starts: Starts = None,
    missing: Missing = "raise",
    executor: Executor = None,
) -> GMMFit:
    """Estimate a model by the generalised method of moments (Hansen 1982).

    The estimate minimises n g(θ)' W g(θ), where g is the mean over the n rows of each residual times each instrument.

    Parameters
    ----------
    model
        The equations, with start values and bounds for their parameters.
    data
        A table with a column for each variable.
    instruments
        Columns, expressions or `Dictionary` objects, dated as in the equations. `OptimalInstruments` may stand
        alone, with no constant, or in a list with others.
    constant
        Whether to add a one to the instruments.
    method
        "one_step" keeps the first weight matrix; "two_step" updates it once; "iterated" until it
        settles; "cue" within the criterion.
    first_step
        The first weight matrix: "2sls" is the inverse of the instruments' second moments.
    weight
        The first weight matrix itself, for moments ordered by equation and then by instrument.
    payoffs
        The payoff that each equation prices. The first weight matrix is then Hansen and Jagannathan's,
        the inverse second moments of the payoffs times the instruments.
    cov
        The covariance of the moments: None, `HAC` or `Cluster`. If the model states `given`, or with optimal
        instruments, None allows for overlapping periods.
    center
        Whether to demean the moments before taking their covariance.
    misspecification_robust
        Whether the standard errors should hold even if no parameter value satisfies the moments.
    starts
        Further start values, as a list of dicts or as a number to spread over the bounds. The lowest minimum is
        returned, and all are in `local_minima`.
    missing
        "raise" refuses missing values inside the sample, and "drop" leaves out the rows that they touch.
    executor
        A number of local processes, or a concurrent.futures executor, to share the searches from `starts`.

    Returns
    -------
    GMMFit
        The estimates, with their standard errors and tests.

    Examples
    --------
    >>> import tiltcore as tc
    >>> euler = tc.Model("beta * c(+1)^-alpha * R(+1) = 1", {"beta": 0.99, "alpha": 1.0})
    >>> fit = tc.gmm(euler, tc.datasets.us_macro(), instruments=["c", "R"])
    >>> list(fit.moments.index), fit.j_test.df
    (['const', 'c', 'R'], 1)
    """
    check.one_of("method", method, METHODS)
    check.instance("model", model, Model, "a Model")
    first_weight = _first_weight(model, first_step, weight, payoffs)
    robust = check.flag("misspecification_robust", misspecification_robust)
    if robust and isinstance(cov, HAC) and method != "one_step":
        raise InputError(
            "Under misspecification, a HAC weight matrix converges too slowly for any such standard errors. "
            'Use method="one_step", or blocks of time as clusters.'
        )
    if executor is not None and starts is None:
        raise InputError("executor has no effect without starts.")
    optimal, listed = separate_optimal(instruments)
    if optimal is not None:
        if weight is not None or payoffs is not None:
            raise InputError(
                "weight and payoffs have no meaning with OptimalInstruments, whose moments weigh the equations "
                "themselves. Leave them out, or use other instruments."
            )
        listed = [optimal, *listed]

    payoff_columns = syntax.columns_in((first_weight.payoffs or {}).values())
    system = MomentSystem(model, data, listed, constant, cov, center, missing, payoff_columns)
    require_estimable(model)
    if system.problem is None:
        system.require_order()
    all_starts = [system.parameters.start, *read_starts(starts, system.parameters)]
    return GMMEstimator(method, first_weight, robust).fit(system, all_starts, executor)


def _first_weight(
    model: Model, first_step: str, weight: ArrayLike | None, payoffs: str | Sequence[str] | None
) -> FirstWeight:
    """The first weight matrix, from whichever of the three arguments sets it."""
    check.one_of("first_step", first_step, ("2sls", "identity"))
    given = [first_step != "2sls", weight is not None, payoffs is not None]
    if sum(given) > 1:
        raise InputError("first_step, weight and payoffs each set the first weight matrix. Give only one.")
    if payoffs is not None:
        expressions = data_expressions("payoff", check.names("payoffs", payoffs), model)
        return FirstWeight("Hansen-Jagannathan", payoffs=expressions)
    if weight is not None:
        return FirstWeight("given", matrix=weight)
    return FirstWeight(first_step)
