"""Whether the moments identify the parameters, and how strongly."""

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import IdentificationError
from tiltcore._types import Floats
from tiltcore.estimators.moments.system import Moments
from tiltcore.inference.long_run import LongRun
from tiltcore.numerics.rank import dependent_columns
from tiltcore.numerics.whitening import whitener


def require_rank(slopes: Floats, moments: Moments) -> None:
    """`slopes` is the weighted Jacobian."""
    parameters = moments.system.parameters
    if flat := dependent_columns(slopes, parameters.free_names, tolerance=1e-8):
        subject = "do not depend on" if len(flat) == 1 else "are flat along a combination of"
        raise IdentificationError(
            f"At {parameters.describe(moments.x)}, the moments {subject} {check.quoted(flat)}. Fix a parameter, "
            "add instruments, or try other start values."
        )


def strength(moments: Moments, root: Floats, long_run: LongRun) -> tuple[float, list[str]]:
    """The F statistic of the weakest direction, and the parameters in that direction."""
    system = moments.system
    if system.root_search is None or not system.optimal:
        return _strength_of_given(moments, root, long_run)
    # An optimal instrument was fitted to these rows, so it is as noisy as all the base's regressors together.
    of_base = system.chamberlain.strength(system.root_search.root, long_run)
    if not system.common.q:
        return of_base
    return min(of_base, _strength_of_given(moments, root, long_run))


def _strength_of_given(moments: Moments, root: Floats, long_run: LongRun) -> tuple[float, list[str]]:
    """The squared Jacobian over its sampling noise, in the weakest direction, taking the instruments as given.

    The noise is what the instruments leave unexplained in the residuals' derivatives. With one
    endogenous regressor and homoskedastic errors, the ratio is the first-stage F statistic.
    """
    system, slopes = moments.system, root @ moments.jacobian
    axes = whitener(slopes.T @ slopes, moments.x)
    unexplained = moments.residuals[1:] - system.instruments.combine(moments.jacobian.T)
    # The candidate directions need only a rough measure of the noise, which ignores dependence between rows.
    noise = system.instruments.weighted_products(root, unexplained)
    directions = axes @ np.linalg.eigh(axes.T @ noise @ axes)[1]
    spans, ratios = slopes @ directions, []
    for k, direction in enumerate(directions.T):
        # Noise along the other directions' columns cannot lower the rank, and is left out.
        others = np.delete(spans, k, axis=1)
        beyond = root - others @ (others.T @ root)
        covariance = long_run.matrix(system.expand(np.einsum("k,kmn->mn", direction, unexplained)))
        ratios.append(float(np.vdot(beyond @ covariance, beyond)) / system.n)
    weakest = np.abs(directions[:, np.argmax(ratios)]) / np.linalg.norm(axes, axis=1)
    names = np.array(system.parameters.free_names)[weakest > 0.3 * weakest.max()].tolist()
    return 1 / max(ratios) if max(ratios) > 1e-15 else np.inf, names
