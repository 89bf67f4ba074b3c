"""Whether the moments identify the parameters, and how strongly."""

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import IdentificationError
from tiltcore._types import Floats
from tiltcore.estimators.moments.system import Moments
from tiltcore.inference.long_run import LongRun
from tiltcore.numerics.rank import dependent_columns
from tiltcore.numerics.whitening import whitener


def require_rank(whitened_jacobian: Floats, moments: Moments) -> None:
    """Check the rank condition, and name the parameters for which it fails."""
    parameters = moments.system.parameters
    flat = dependent_columns(whitened_jacobian, parameters.free_names, tolerance=1e-8)
    if not flat:
        return
    subject = "do not depend on" if len(flat) == 1 else "are flat along a combination of"
    raise IdentificationError(
        f"At {parameters.describe(moments.x)}, the moments {subject} {check.quoted(flat)}. Fix a parameter, "
        "add instruments, or try other start values."
    )


def strength(moments: Moments, whitening: Floats, long_run: LongRun) -> tuple[float, list[str]]:
    """The F statistic of the weakest direction, and the parameters in that direction."""
    system = moments.system
    if system.root_search is None or not system.optimal:
        return _strength_of_given(moments, whitening, long_run)
    # An optimal instrument was fitted to these rows, so it is as noisy as all the base's regressors together.
    of_base = system.chamberlain.strength(system.root_search.root, long_run)
    if not system.common.n_moments:
        return of_base
    return min(of_base, _strength_of_given(moments, whitening, long_run))


def _strength_of_given(moments: Moments, whitening: Floats, long_run: LongRun) -> tuple[float, list[str]]:
    """The squared Jacobian over its sampling noise, in the weakest direction, taking the instruments as given.

    The noise is what the instruments leave unexplained in the residuals' derivatives. With one
    endogenous regressor and homoskedastic errors, the ratio is the first-stage F statistic.
    """
    system = moments.system
    jacobian = whitening @ moments.jacobian
    axes = whitener(jacobian.T @ jacobian, moments.x)
    unexplained = moments.derivatives - system.instruments.combine(moments.jacobian.T)
    # The candidate directions need only a rough measure of the noise, which ignores dependence between rows.
    rough_noise = system.instruments.weighted_products(whitening, unexplained)
    directions = axes @ np.linalg.eigh(axes.T @ rough_noise @ axes)[1]
    unit_signals = jacobian @ directions

    noise_to_signal = []
    for position, direction in enumerate(directions.T):
        # Noise along the other directions' columns cannot lower the rank, and is left out.
        others = np.delete(unit_signals, position, axis=1)
        orthogonal = whitening - others @ (others.T @ whitening)
        noise = system.expand(np.einsum("k,kmn->mn", direction, unexplained))
        variance = float(np.vdot(orthogonal @ long_run.matrix(noise), orthogonal))
        noise_to_signal.append(variance / system.n_rows)

    weakest = directions[:, np.argmax(noise_to_signal)]
    involvement = np.abs(weakest) / np.linalg.norm(axes, axis=1)
    names = np.array(system.parameters.free_names)[involvement > 0.3 * involvement.max()].tolist()
    if max(noise_to_signal) > 1e-15:
        return 1 / max(noise_to_signal), names
    return np.inf, names
