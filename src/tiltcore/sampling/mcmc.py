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
from tiltcore._errors import InputError, SamplingWarning, TiltcoreWarning, collecting_warnings
from tiltcore._types import Floats, Indices, Seed
from tiltcore.model.model import Bounds
from tiltcore.reporting.fit import announce
from tiltcore.runtime.archive import Location
from tiltcore.runtime.checkpoints import Checkpoint, checkpointing
from tiltcore.runtime.executors import Executor, check_executor, run_batches
from tiltcore.runtime.progress import progress
from tiltcore.runtime.streams import stream
from tiltcore.runtime.threads import serial_blas
from tiltcore.sampling import starting
from tiltcore.sampling.chains import LOG_DENSITY, ChainState, Sampler, advance
from tiltcore.sampling.diagnostics import MIN_DRAWS
from tiltcore.sampling.metropolis import Metropolis
from tiltcore.sampling.nuts import NoUTurn
from tiltcore.sampling.posterior import Posterior
from tiltcore.sampling.targets import Density, FunctionTarget

_SAMPLERS: dict[str, type[Sampler]] = {"metropolis": Metropolis, "nuts": NoUTurn}
MAX_CHAINS, MAX_STORED_VALUES = 1000, 5 * 10**8
# Chains come back this often, for progress and checkpoints. Sending them out costs more than running here.
_SECONDS_HERE, _SECONDS_AWAY = 0.5, 3.0


@serial_blas
def mcmc(
    target: Any,
    *,
    priors: Mapping[str, Any] | None = None,
    bounds: Bounds | None = None,
    start: Mapping[str, float] | None = None,
    draws: int = 5000,
    warmup: int | None = None,
    chains: int = 4,
    sampler: Literal["metropolis", "nuts"] = "metropolis",
    gradient: Callable[[Mapping[str, float]], Any] | None = None,
    rng: Seed = None,
    executor: Executor = None,
    checkpoint: Location | None = None,
) -> Posterior:
    """Sample from a likelihood or a criterion, times priors.

    Parameters
    ----------
    target
        A fit from `tilt`, `gmm` or `gel`; a `TiltedLikelihood` or a `GMMCriterion`; or a function from a
        dict of parameters to a log density. A point without a solution is rejected.
    priors
        Frozen scipy.stats distributions by name. They are cut to the bounds; other parameters are flat.
    bounds
        ``{name: (lower, upper)}``, in addition to the model's.
    start
        Values to scatter the chains around; by default the target's own, or the priors' medians.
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
            **_describe(density, x),
        }
        store.require_same(settings)
        stepper = kind(density)
        with np.errstate(all="ignore"), collecting_warnings():
            run = _begin(stepper, x, settings) if store.stored is None else _resume(stepper, store)
        run = _run(stepper, run, warmup + draws, executor, store)
    # A longer run in the checkpoint keeps its draws, and its states no longer match these.
    if any(len(chain) > draws for chain in run._chains):
        run = replace(run, _chains=tuple(chain[:draws] for chain in run._chains), _states=())
    doubts = density.target.doubts(_typical(run))
    announce([*map(SamplingWarning, run._doubts), *doubts, *run._trouble()])
    return replace(run, _doubts=(*run._doubts, *map(str, doubts)))


def _describe(density: Density, x: Floats) -> dict[str, Any]:
    """Settings as text, rounded so that another processor's last bits do not count."""

    def rounded(values: Floats) -> str:
        return ", ".join(f"{value:.6g}" for value in values)

    names = density.target.names
    quartiles = "; ".join(
        f"{names[k]} with quartiles {rounded(prior.quartiles)}" for k, prior in density.priors.items()
    )
    limits = f"({rounded(density.lower)}) to ({rounded(density.upper)})"
    return {"parameters": names, "start": rounded(x), "bounds": limits, "prior": quartiles or "flat"}


def _begin(sampler: Sampler, x: Floats, settings: dict[str, Any]) -> Posterior:
    density, target = sampler.density, sampler.density.target
    root, correction = starting.shape(density, x)
    states = []
    for chain in range(settings["chains"]):
        rng = stream(settings["rng"], chain)
        position, own_root = sampler.enter(starting.disperse(density, x, root, rng), root)
        states.append(
            ChainState(position, own_root, dict(rng.bit_generator.state), log_size=math.log(sampler.natural_size))
        )

    doubts: list[TiltcoreWarning] = []
    if target.sandwich is not None and correction is None:
        doubts.append(
            SamplingWarning("The target has no regular maximum, so the intervals lack their sandwich correction.")
        )
    # A function may hold a prior of its own, so only for other targets does a missing one mean flat.
    flat = [] if isinstance(target, FunctionTarget) else [k for k in range(len(x)) if k not in density.priors]
    widths, no_evidence = (density.upper - density.lower)[flat], None
    if not target.is_likelihood:
        no_evidence = "the target is a criterion, not a likelihood"
    elif np.isinf(widths).any():
        no_evidence = f"{check.quoted(np.array(target.names)[flat][np.isinf(widths)])} has no proper prior"
    return Posterior(
        _settings=settings,
        _facts=(("Target", target.description), ("Priors", settings["prior"]), ("Sampler", sampler.title)),
        _bounds=np.array([density.lower, density.upper]),
        _prior_curves={target.names[k]: prior.curve() for k, prior in density.priors.items()},
        _correction=correction,
        _no_evidence=no_evidence,
        _log_prior_volume=float(np.log(widths).sum()),
        _doubts=tuple(map(str, doubts)),
        _chains=(np.empty((0, len(x) + 3)),) * len(states),
        _states=tuple(states),
    )


def _resume(sampler: Sampler, store: Checkpoint) -> Posterior:
    assert store.stored is not None
    with store.reading():
        run = Posterior._from_content(store.stored)
    if not run._states:
        raise store.refusal("it holds the first draws of a longer run, which cannot be continued")
    for state in run._states:
        if state.last is not None:
            stored, value = state.last[LOG_DENSITY], sampler.density.value(state.last[:LOG_DENSITY])
            if not math.isclose(stored, value, rel_tol=1e-10, abs_tol=1e-7):
                raise store.refusal(
                    f"the target or its data changed, since a log density was {stored:.10g} and is now {value:.10g}"
                )
    return run


def _run(sampler: Sampler, run: Posterior, until: int, executor: Executor, store: Checkpoint) -> Posterior:
    warmup, seconds = run._settings["warmup"], _SECONDS_HERE if executor is None else _SECONDS_AWAY
    # Each entry changes in one assignment, so that an interruption finds every chain whole.
    chains = [(state, [rows]) for state, rows in zip(run._states, run._chains, strict=True)]

    def so_far() -> Posterior:
        return replace(
            run, _states=tuple(state for state, _ in chains), _chains=tuple(np.vstack(rows) for _, rows in chains)
        )

    done = sum(min(until, state.step) for state in run._states)
    with progress(until * len(chains), "draws", done) as count:
        while unfinished := [k for k, (state, _) in enumerate(chains) if state.step < until]:
            task = functools.partial(_segments, sampler, [state for state, _ in chains], warmup, until, seconds)
            for batch, segments in run_batches(task, np.array(unfinished), executor):
                for k, (state, rows) in zip(batch.tolist(), segments, strict=True):
                    count(state.step - chains[k][0].step)
                    chains[k] = (state, [*chains[k][1], rows])
                store.progressed(lambda: so_far()._content())
    return so_far()


def _segments(
    sampler: Sampler, states: list[ChainState], warmup: int, until: int, seconds: float, batch: Indices
) -> list[tuple[ChainState, Floats]]:
    return [advance(copy.copy(sampler), states[k], warmup, until, seconds) for k in batch]


def _typical(run: Posterior) -> Floats:
    """Three draws: of high, middling and low density."""
    order = np.argsort(run._rows[..., LOG_DENSITY].ravel())
    return run._pooled[order[[-1, len(order) // 2, len(order) // 100]]]
