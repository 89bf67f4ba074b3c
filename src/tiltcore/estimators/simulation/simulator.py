"""A model that can be simulated."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Seed
from tiltcore.data.frame import Data, Frame
from tiltcore.data.sample import align
from tiltcore.estimators.simulation.design import Design, Engine
from tiltcore.estimators.simulation.engines import EquationEngine, FunctionEngine
from tiltcore.language.model import Bounds, Parameters, named_values
from tiltcore.runtime.streams import fixed_seed

_BURN_IN = 2000


class Simulator:
    """Recursive equations in standard normal shocks, run along many paths at once.

    Parameters
    ----------
    equations
        One for each variable, in order, such as ``"w = a * w(-1) + s * u"``. The left side is the variable or its
        log. The right side may use earlier variables, any lags, and columns of the data. Or a function
        ``f(params, shocks)`` that reads arrays of shape (periods, paths) by name, and returns a dict of such arrays;
        or that dict and a weight for each period of each path.
    params, bounds, fixed
        As for `Model`.
    shocks
        The names of the independent standard normal shocks.
    initial
        For equations: the values of variables before the first period. By default they are zero, or one in logs,
        and a burn-in makes the paths forget that. A run over the data starts from these values exactly.
    exog
        For a function: the columns of the data that it reads beside the shocks.
    """

    def __init__(
        self,
        equations: str | Sequence[str] | Callable[..., Any],
        params: Mapping[str, float],
        *,
        shocks: str | Sequence[str],
        bounds: Bounds | None = None,
        fixed: Mapping[str, float] | Iterable[str] | None = None,
        initial: Mapping[str, float] | None = None,
        exog: str | Sequence[str] = (),
    ) -> None:
        source = () if callable(equations) else check.names("equations", equations)
        self._parameters, names = Parameters.stated(params, bounds, fixed, source), check.names("shocks", shocks)
        check.whole_number("The number of shocks", len(names), 1, 200)
        if clash := set(names) & set(self._parameters.names):
            raise InputError(f"{check.quoted(sorted(clash))} is both a shock and a parameter.")
        if initial is not None if callable(equations) else check.names("exog", exog):
            raise InputError("initial applies to equations only, and exog to a Python function only.")
        self._engine: Engine
        if callable(equations):
            self._engine = FunctionEngine(equations, self._parameters.names, names, check.names("exog", exog))
        else:
            starts = named_values("initial", {} if initial is None else initial)
            self._engine = EquationEngine(source, self._parameters.names, names, starts)

    @property
    def params(self) -> dict[str, float]:
        """The start value of every parameter, fixed ones included."""
        return dict(zip(self._parameters.names, self._parameters.values.tolist(), strict=True))

    def simulate(
        self,
        periods: int | None = None,
        params: Mapping[str, float] | None = None,
        *,
        data: Data | None = None,
        paths: int | None = None,
        burn_in: int | None = None,
        antithetic: bool = False,
        rng: Seed = None,
    ) -> pd.DataFrame:
        """A table of every variable, at the start values changed by `params`.

        Give `periods`, which follow `burn_in` others (by default 2,000); or `data`, to simulate its rows given the
        columns that the model reads. With `paths` the table is indexed by path first, and `antithetic` ones come in
        pairs with opposite shocks.
        """
        values, engine = self.params, self._engine
        for name, value in named_values("params", {} if params is None else params).items():
            values[check.one_of("parameter", name, values)] = value
        if (periods is None) == (data is None) or (engine.exog and data is None):
            needs = f", which holds {check.listing(engine.exog)}" if engine.exog else ", or else periods"
            raise InputError(f"Give only data{needs}.")
        count, sample = 1 if paths is None else check.whole_number("paths", paths, 1), None
        if data is not None:
            frame = Frame(data)
            if not (columns := [*engine.exog, *engine.lags_in(frame.names)]):
                raise InputError("The model reads no column of the data. Give periods.")
            sample = align(frame, columns, in_time=engine.history > 0)
        length = count * (len(sample) if sample else check.whole_number("periods", periods, 1))
        burn_in = _BURN_IN if burn_in is None and (sample is None or engine.latent(sample.columns)) else burn_in
        design = Design(engine, (), sample, length, count, burn_in, antithetic, None, fixed_seed(rng), everything=True)
        run = design.run(np.array(list(values.values())))
        kept = {name: x[run.history + run.kept :, :count].T.ravel() for name, x in run.series.items()}
        if broken := [name for name, x in kept.items() if not math.isfinite(np.abs(x).max())]:
            raise InputError(f"The simulation of {check.quoted(broken)} explodes or is undefined at these values.")
        index = sample.index if sample else pd.RangeIndex(length // count)
        given = {c.name: np.tile(sample.columns[c], count) for c in engine.exog if sample and not c.shift}
        if run.weights is not None:
            given["(weight)"] = run.weights.T.ravel()
        by_path = pd.MultiIndex.from_product([range(count), index], names=["path", index.name])
        return pd.DataFrame({**kept, **given}, index=index if paths is None else by_path)

    def _as_simulator(self) -> Simulator:
        return self

    def __repr__(self) -> str:
        return f"Simulator({self._engine.description}, params={self.params}, shocks={list(self._engine.shocks)})"


def as_simulator(given: Any) -> Simulator:
    if not hasattr(given, "_as_simulator"):
        raise InputError(f"simulator must be a Simulator or a DSGE model, not {type(given).__name__}.")
    simulator: Simulator = given._as_simulator()
    return simulator
