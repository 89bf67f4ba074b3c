"""Sampling a posterior or a quasi-posterior."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import InputError, SamplingWarning, collecting_warnings
from tiltcore._types import Floats, Indices, Seed
from tiltcore.language.model import Bounds
from tiltcore.markov_chains import starting
from tiltcore.markov_chains.adjustment import AdjustedTarget, Adjustment
from tiltcore.markov_chains.chains import LOG_DENSITY, ChainState, Sampler, advance
from tiltcore.markov_chains.diagnostics import MIN_DRAWS
from tiltcore.markov_chains.evidence import Weight
from tiltcore.markov_chains.metropolis import Metropolis
from tiltcore.markov_chains.nuts import NoUTurn
from tiltcore.markov_chains.posterior import Posterior
from tiltcore.markov_chains.targets import FunctionTarget, LogDensityFunction, LogPosterior, TargetSource
from tiltcore.results.fit import announce
from tiltcore.runtime.archive import Location
from tiltcore.runtime.checkpoints import Checkpoint, checkpointing
from tiltcore.runtime.executors import Executor, check_executor, run_batches
from tiltcore.runtime.progress import progress
from tiltcore.runtime.streams import stream
from tiltcore.runtime.threads import serial_blas

_SAMPLERS: dict[str, type[Sampler]] = {"metropolis": Metropolis, "nuts": NoUTurn}
MAX_CHAINS, MAX_STORED_VALUES = 1000, 5 * 10**8
# Chains come back this often, for progress and checkpoints. Sending them out costs more than running here.
_SECONDS_HERE, _SECONDS_AWAY = 0.5, 3.0


@serial_blas
def mcmc(
    target: TargetSource | LogDensityFunction,
    *,
    priors: Mapping[str, Any] | None = None,
    bounds: Bounds | None = None,
    start: Mapping[str, float] | None = None,
    adjust: bool = True,
    draws: int = 5000,
    warmup: int | None = None,
    chains: int = 4,
    sampler: Literal["metropolis", "nuts"] = "metropolis",
    gradient: Callable[[dict[str, float]], Any] | None = None,
    rng: Seed = None,
    executor: Executor = None,
    checkpoint: Location | None = None,
) -> Posterior:
    """Sample from a likelihood or a criterion, times priors.

    Parameters
    ----------
    target
        A fit from `tilt`, `gmm`, `gel`, `emm` or a `DSGE`; a `TiltedLikelihood` or a `GMMCriterion`; or a function
        from a dict of parameters to a log density. A point without a solution is rejected.
    priors
        Frozen scipy.stats distributions by name. They are cut to the bounds; other parameters are flat.
        By default, those of a posterior mode.
    bounds
        ``{name: (lower, upper)}``, in addition to the model's.
    start
        Values to scatter the chains around; by default the target's own, or the priors' medians.
    adjust
        Give a target that is no true likelihood the curvature of its estimator's sandwich covariance, so
        that intervals cover. False samples it as it is, which a marginal likelihood needs.
    draws, warmup, chains
        Draws kept from each chain; steps before those, in which the sampler adapts (by default 2,000
        for Metropolis and 1,000 for NUTS); and the number of chains.
    sampler
        "metropolis" for a random walk, or "nuts" for the no-U-turn sampler, which uses the gradient.
    gradient
        For a function target under "nuts": its gradient, as a dict or a vector.
    rng, executor, checkpoint
        As for `monte_carlo`. Chains run in parallel, and more `draws` extend a finished run.
    """
    kind = _SAMPLERS[check.one_of("sampler", sampler, _SAMPLERS)]
    chains = check.whole_number("chains", chains, 1, MAX_CHAINS)
    warmup = kind.default_warmup if warmup is None else check.whole_number("warmup", warmup, 0)
    adjust = check.flag("adjust", adjust)
    check_executor(executor)
    with np.errstate(all="ignore"), collecting_warnings():
        density, x = starting.build_density(target, priors, bounds, start, gradient)
    draws = check.whole_number("draws", draws, MIN_DRAWS, MAX_STORED_VALUES // (chains * (len(x) + 3)))
    if sampler == "nuts" and not density.target.has_gradient:
        raise InputError(
            'sampler="nuts" needs a gradient, and this target has none. Pass gradient=, or use "metropolis".'
        )
    if sampler != "nuts" and gradient is not None:
        raise InputError('gradient has no effect unless sampler="nuts".')

    with checkpointing(checkpoint, Posterior._file_kind) as store:
        settings = {
            "rng": store.seed(rng),
            "sampler": sampler,
            "chains": chains,
            "warmup": warmup,
            "adjust": adjust and density.target.sandwich is not None,
            **_describe(density, x),
        }
        store.require_same(settings)
        with np.errstate(all="ignore"), collecting_warnings():
            adjustment = starting.find_adjustment(density, x) if settings["adjust"] else None
            if store.stored is None:
                run = _begin(kind, density, adjustment, x, settings)
            else:
                run = _resume(density, adjustment, store)
        density = _adjusted(density, run._adjustment)
        run = _run(kind(density), run, warmup + draws, executor, store)
        if any(len(chain) > draws for chain in run._chains):
            # A longer run in the checkpoint keeps its draws, and its states no longer match these.
            cut = replace(run, _chains=tuple(chain[:draws] for chain in run._chains), _states=())
            run = _surveyed(cut, density, executor)
        elif run._support is None and not run._no_evidence:
            run = _surveyed(run, density, executor)
            store.progressed(run._content)
    warnings = density.target.warnings_at(_typical(run))
    announce([*map(SamplingWarning, run._target_warnings), *warnings, *run._trouble()])
    return replace(run, _target_warnings=(*run._target_warnings, *map(str, warnings)))


def _describe(density: LogPosterior, x: Floats) -> dict[str, Any]:
    """Settings as text, rounded so that another processor's last bits do not count."""

    def rounded(values: Floats) -> str:
        return ", ".join(f"{value:.6g}" for value in values)

    names = density.target.names
    quartiles = "; ".join(
        f"{names[k]} with quartiles {rounded(prior.quartiles)}" for k, prior in density.priors.items()
    )
    limits = f"({rounded(density.lower)}) to ({rounded(density.upper)})"
    return {"parameters": names, "start": rounded(x), "bounds": limits, "prior": quartiles or "flat"}


def _adjusted(density: LogPosterior, adjustment: Adjustment | None) -> LogPosterior:
    return density if adjustment is None else replace(density, target=AdjustedTarget(density.target, adjustment))


def _begin(
    kind: type[Sampler], density: LogPosterior, adjustment: Adjustment | None, x: Floats, settings: dict[str, Any]
) -> Posterior:
    target, density = density.target, _adjusted(density, adjustment)
    starting.require_finite(density, x)
    sampler, root = kind(density), starting.shape(density, x)
    states = []
    for chain in range(settings["chains"]):
        rng = stream(settings["rng"], chain)
        position, own_root = sampler.enter(starting.disperse(density, x, root, rng), root)
        states.append(
            ChainState(position, own_root, dict(rng.bit_generator.state), log_size=math.log(sampler.natural_size))
        )

    warnings = []
    if settings["adjust"] and adjustment is None:
        warnings.append(
            "The target has no regular maximum with a known sandwich covariance, so it is not adjusted, and the "
            "intervals may not cover."
        )
    elif adjustment is not None and adjustment.extrapolated:
        warnings.append(
            "The estimate is on a bound or short of a maximum, so the sandwich adjustment rests on a quadratic "
            "extrapolation from it."
        )
    curvature = "adjusted to the sandwich covariance" if adjustment else "the target's own"
    if adjustment is None and target.sandwich is not None:
        curvature += ", NOT adjusted to the sandwich covariance"
    # A function may hold a prior of its own, so only for other targets does a missing one mean flat.
    flat = [] if isinstance(target, FunctionTarget) else [k for k in range(len(x)) if k not in density.priors]
    widths, no_evidence = (density.upper - density.lower)[flat], None
    if not target.is_likelihood:
        no_evidence = target.why_no_likelihood
    elif np.isinf(widths).any():
        no_evidence = f"{check.quoted(np.array(target.names)[flat][np.isinf(widths)])} has no proper prior"
    elif adjustment is not None:
        no_evidence = "the likelihood was adjusted to the sandwich covariance. Sample it again with adjust=False"
    return Posterior(
        _settings=settings,
        _facts=(
            ("Target", target.description),
            *target.facts,
            ("Curvature", curvature),
            ("Priors", settings["prior"]),
            ("Sampler", sampler.title),
        ),
        _bounds=np.array([density.lower, density.upper]),
        _prior_curves={target.names[k]: prior.curve() for k, prior in density.priors.items()},
        _adjustment=adjustment,
        _no_evidence=no_evidence,
        _log_prior_volume=float(np.log(widths).sum()),
        _support=None,
        _target_warnings=tuple(warnings),
        _chains=(np.empty((0, len(x) + 3)),) * len(states),
        _states=tuple(state.content() for state in states),
    )


def _resume(density: LogPosterior, adjustment: Adjustment | None, store: Checkpoint) -> Posterior:
    assert store.stored is not None
    with store.reading():
        run = Posterior._from_content(store.stored)
        states = [ChainState.from_content(state) for state in run._states]
    if not states:
        raise store.refusal("it holds the first draws of a longer run, which cannot be continued")
    if not (adjustment.matches(run._adjustment) if adjustment and run._adjustment else adjustment is run._adjustment):
        raise store.refusal("its sandwich covariance differs, so the fit has another cov, or other data")
    # The stored adjustment goes on, since another processor's numerical Hessian would differ a little.
    density = _adjusted(density, run._adjustment)
    for state in states:
        if state.last is not None:
            stored, value = state.last[LOG_DENSITY], density.value(state.last[:LOG_DENSITY])
            if not math.isclose(stored, value, rel_tol=1e-10, abs_tol=1e-7):
                raise store.refusal(
                    f"the target or its data changed, since a log density was {stored:.10g} and is now {value:.10g}"
                )
    return run


def _run(sampler: Sampler, run: Posterior, until: int, executor: Executor, store: Checkpoint) -> Posterior:
    warmup, seconds = run._settings["warmup"], _SECONDS_HERE if executor is None else _SECONDS_AWAY
    # Each entry changes in one assignment, so that an interruption finds every chain whole.
    chains = [(ChainState.from_content(state), [rows]) for state, rows in zip(run._states, run._chains, strict=True)]
    if all(state.step >= until for state, _ in chains):
        return run

    def so_far() -> Posterior:
        states = tuple(state.content() for state, _ in chains)
        return replace(run, _support=None, _states=states, _chains=tuple(np.vstack(rows) for _, rows in chains))

    done = sum(min(until, state.step) for state, _ in chains)
    with progress(until * len(chains), "draws", done) as count:
        while unfinished := [k for k, (state, _) in enumerate(chains) if state.step < until]:
            task = functools.partial(_segments, sampler, [state for state, _ in chains], warmup, until, seconds)
            for batch, segments in run_batches(task, np.array(unfinished), executor):
                with store.recording(lambda: so_far()._content()):
                    for k, (state, rows) in zip(batch.tolist(), segments, strict=True):
                        count(state.step - chains[k][0].step)
                        chains[k] = (state, [*chains[k][1], rows])
    return so_far()


def _surveyed(run: Posterior, density: LogPosterior, executor: Executor) -> Posterior:
    """With what its marginal likelihood needs of the target, which a result does not keep."""
    weight = None if run._no_evidence else Weight.fit(run._pooled, run._bounds)
    rng = stream(run._settings["rng"], len(run._chains))
    return replace(run, _support=None if weight is None else weight.survey(density, rng, executor))


def _segments(
    sampler: Sampler, states: list[ChainState], warmup: int, until: int, seconds: float, batch: Indices
) -> list[tuple[ChainState, Floats]]:
    return [advance(copy.copy(sampler), states[k], warmup, until, seconds) for k in batch]


def _typical(run: Posterior) -> Floats:
    """Three draws: of high, middling and low density."""
    order = np.argsort(run._rows[..., LOG_DENSITY].ravel())
    return run._pooled[order[[-1, len(order) // 2, len(order) // 100]]]
