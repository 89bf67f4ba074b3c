"""The keywords that the simulation estimators share. `emm` documents them."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, TypedDict

from tiltcore import _checks as check
from tiltcore._types import Seed
from tiltcore.data.sample import Missing
from tiltcore.inference.long_run import CovarianceChoice
from tiltcore.numerics.integration import IntegrationRule
from tiltcore.numerics.minima import Starts
from tiltcore.runtime.executors import Executor

DEFAULT_LENGTH = 100_000


class SimulationKeywords(TypedDict, total=False):
    """The further keywords of `smm`, for type checkers."""

    length: int
    paths: int | None
    burn_in: int | None
    antithetic: bool
    conditional: bool | None
    integration: IntegrationRule | None
    recenter: bool | None
    step: float | None
    starts: Starts
    missing: Missing
    rng: Seed
    executor: Executor


class IndirectKeywords(SimulationKeywords, total=False):
    """The further keywords of `indirect_inference`, for type checkers."""

    cov: CovarianceChoice


@dataclasses.dataclass(frozen=True, kw_only=True)
class SimulationOptions:
    """The value of every keyword."""

    length: int = DEFAULT_LENGTH
    paths: int | None = None
    burn_in: int | None = None
    antithetic: bool = False
    conditional: bool | None = None
    integration: IntegrationRule | None = None
    cov: CovarianceChoice = None
    recenter: bool | None = None
    step: float | None = None
    starts: Starts = None
    missing: Missing = "raise"
    rng: Seed = None
    executor: Executor = None

    @classmethod
    def read(cls, keywords: Mapping[str, Any]) -> SimulationOptions:
        """Those keywords with the defaults of the others, or an error that suggests what a misspelt one meant."""
        known = [field.name for field in dataclasses.fields(cls)]
        for name in keywords:
            check.one_of("option", name, known)
        return cls(**keywords)
