"""Which rows each bootstrap replicate takes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._kernels.resample import SCHEMES, Resampler
from tiltcore._types import Floats, Indices
from tiltcore.resampling.block_length import block_for_overlap, optimal_block

Scheme: TypeAlias = Literal["stationary", "circular", "moving", "iid", "cluster"]
BLOCK_SCHEMES = ("stationary", "circular", "moving")
_SEED_WORDS = 3


@dataclass(frozen=True, eq=False)
class Plan:
    """A scheme on n rows. Under "cluster", `order` sorts the rows by group and `edges` bounds each group."""

    scheme: str
    n: int
    block: float | None = None
    automatic: bool = False
    order: Indices | None = None
    edges: Indices | None = None
    lengthened: bool = False  # whether an automatic block was made longer for overlapping periods

    @classmethod
    def make(
        cls, scheme: str, n: int, block: float | None, groups: Indices | None, series: Callable[[], Floats]
    ) -> Plan:
        """`series` gives the (columns, rows) array that an automatic block length should suit."""
        check.one_of("scheme", scheme, SCHEMES)
        if (groups is not None) != (scheme == "cluster"):
            raise InputError('scheme="cluster" needs groups, and groups have no effect under any other scheme.')
        if n < 2:
            raise InputError(f"Too few rows ({n}) to resample.")
        if scheme not in BLOCK_SCHEMES:
            if block is not None:
                raise InputError(f"block has no effect under scheme={scheme!r}.")
            if groups is None:
                return cls(scheme, n)
            edges = np.append(0, np.cumsum(np.bincount(groups))).astype(np.intp)
            return cls(scheme, n, order=np.argsort(groups, kind="stable"), edges=edges)
        if block is None:
            length = optimal_block(series(), scheme == "stationary")
            return cls(scheme, n, length if scheme == "stationary" else round(length), automatic=True)
        length = check.finite_number("block", block, least=1)
        if length > n / 2 or (scheme != "stationary" and not length.is_integer()):
            raise InputError(
                f"block is {block}. It must be at most half the {n:,} rows, and whole unless the scheme is stationary."
            )
        return cls(scheme, n, length)

    def allowing_for(self, overlap: int) -> Plan:
        """With an automatic block long enough for rows that share that many periods with their neighbours."""
        shortest = block_for_overlap(overlap, self.n)
        if not overlap or not self.automatic or self.block is None or self.block >= shortest:
            return self
        return replace(self, block=float(shortest), lengthened=True)

    def describe(self) -> str:
        if self.edges is not None:
            return f"{len(self.edges) - 1:,} clusters"
        if self.block is None:
            return self.scheme
        mean = "mean " if self.scheme == "stationary" else ""
        description = f"{self.scheme}, {mean}block length {self.block:.4g}"
        if self.lengthened:
            return f"{description} (for overlapping periods)"
        return f"{description} (Politis-White)" if self.automatic else description

    def resampler(self) -> Resampler:
        return Resampler(SCHEMES[self.scheme], self.n, self.block or 1.0, self.edges)

    def resamples(self, seed: int, replicates: Indices) -> Iterator[tuple[Indices, Indices]]:
        """For each replicate its rows, and for each of those the number of the block or cluster that it came in."""
        resampler, runs = self.resampler(), np.empty((2, self.n), dtype=np.intp)
        for words in seed_words(seed, replicates):
            starts, lengths = runs[:, : resampler.runs(words, runs)]
            run = np.repeat(np.arange(len(starts)), lengths)
            rows = ((starts + lengths - np.cumsum(lengths))[run] + np.arange(len(run))) % self.n
            yield rows if self.order is None else self.order[rows], run

    def counts(self, seed: int, reps: int) -> Floats:
        """How often each replicate takes each row, (reps, rows). Not for clusters."""
        resampler, runs, n = self.resampler(), np.empty((2, self.n), dtype=np.intp), self.n
        counts = np.empty((reps, n))
        for row, words in zip(counts, seed_words(seed, np.arange(reps)), strict=True):
            starts, lengths = runs[:, : resampler.runs(words, runs)]
            depth = np.cumsum(
                np.bincount(starts, minlength=2 * n + 1) - np.bincount(starts + lengths, minlength=2 * n + 1)
            )
            np.add(depth[:n], depth[n:-1], out=row)
        return counts

    def expected_weights(self) -> Floats:
        """Each row's expected share of a resample. Moving blocks seldom reach the ends."""
        if self.scheme != "moving" or self.block is None:
            return np.full(self.n, 1 / self.n)
        block = int(self.block)
        counts = self.n // block + (np.arange(block) < self.n % block)
        starts = np.ones(self.n - block + 1)
        return np.asarray(np.convolve(starts, counts) / (len(starts) * self.n))


def seed_words(seed: int, replicates: Indices) -> NDArray[np.uint64]:
    """The state of each replicate's own stream, which depends on its number alone."""
    source, first = np.random.PCG64(seed), int(replicates[0])
    source.advance(_SEED_WORDS * first)
    return source.random_raw((int(replicates[-1]) - first + 1, _SEED_WORDS))[replicates - first]
