"""How hard to sample, and the one rule for reruns, which fits and experiments share.

A rerun mends what was wrong. Chains that mixed slowly get twice the warm-up and four times the thinning, and chains
that diverged get smaller steps. Only the standard differs, since a fit is read alone and an experiment's in bulk.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxeco.protocol.study import Study

ATTEMPTS = 3


class Effort(NamedTuple):
    """These are arrays to the compiled program, so a rerun needs no compilation."""

    warmup: Any
    thin: Any
    target_accept: Any

    def as_arrays(self) -> "Effort":
        return Effort(np.int32(self.warmup), np.int32(self.thin), float(self.target_accept))


class Standard(NamedTuple):
    least_ess: float
    largest_r_hat: float
    most_divergent_share: float
    longest: int
    """The most that reruns multiply the first thinning by."""

    def is_slow(self, ess: Any, r_hat: Any, draws: int) -> Any:
        return ~((ess >= min(self.least_ess, draws / 4)) & (r_hat <= self.largest_r_hat))

    def diverged(self, divergences: Any, transitions: Any) -> Any:
        return divergences > self.most_divergent_share * transitions


FITS = Standard(400, 1.01, 0, longest=4)
EXPERIMENTS = Standard(100, 1.05, 0.01, longest=16)


def first_effort(study: Study, warmup: int | None = None) -> Effort:
    return Effort(min(200 + 5 * study.size, 1000) if warmup is None else warmup, study.thin, study.target_accept)


def next_effort(study: Study, effort: Effort, standard: Standard, slow: bool, diverged: bool) -> Effort | None:
    """The effort of a rerun, or None where there is nothing to mend or no more to give."""
    slow = slow and effort.thin < standard.longest * first_effort(study).thin
    if slow:
        effort = effort._replace(warmup=2 * effort.warmup, thin=4 * effort.thin)
    if diverged:
        effort = effort._replace(target_accept=1 - (1 - effort.target_accept) / 4)
    return effort if slow or diverged else None
