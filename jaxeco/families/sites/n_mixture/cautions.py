"""When the counts do not say how many animals there are."""

import numpy as np

WIDEST_TOTAL = 3
"""The ratio of the ends of N_total's 95% interval, past which it is detection that is unknown."""
FEWEST_REPLICATES = 30
LEAST_EXCESS, LEAST_ERRORS = 1.1, 2.5
_MEND = (
    "More visits would help, or a prior on p from another study. Until then report covariates' effects on "
    "abundance, and not its level."
)


def of_separation(totals: np.ndarray) -> list[tuple[str, str]]:
    """From draws of N_total [draw, season]. Given p it is known closely, so its spread is that of the ridge."""
    low, high = np.quantile(totals.sum(1) / totals.shape[1], [0.025, 0.975])
    message = (
        f"The counts hardly separate abundance from detection: many animals seldom found fit them nearly as well as "
        f"few found often, and N_total may be from {low:,.0f} to {high:,.0f}. Its upper end rests on the priors and on "
        f"the distribution. {_MEND}"
    )
    return [("abundance_not_separated", message)] if high > WIDEST_TOTAL * max(low, 1) else []


def of_unseen(seen: float, total: float) -> list[tuple[str, str]]:
    """For a maximum, which has no draws: the least that the counts allow, against the estimate at the same sites."""
    message = (
        f"The estimate of abundance is {total / max(seen, 1):.1f} times the least that the counts allow. At so low a "
        f"detection it rests on the distribution of N, and its interval is unreliable. {_MEND}"
    )
    return [("abundance_not_separated", message)] if total > WIDEST_TOTAL * max(seen, 1) else []


def of_scatter(real: np.ndarray, simulated: np.ndarray, is_poisson: bool) -> list[tuple[str, str]]:
    """From the scatter about their means of the counts, and of a replicate, at each of some draws."""
    logs = np.log((real + 1) / (simulated + 1))
    mend = 'distribution = "negative-binomial", or ' * is_poisson
    message = (
        f"The counts scatter {np.exp(logs.mean()):.1f} times as much as this model allows. An N-mixture takes such "
        "scatter for more animals, or fewer, so its total and its intervals are not to be trusted. Try "
        f"{mend}covariates that tell sites and visits apart. The predictive checks show which of the two vary."
    )
    is_wide = logs.mean() > max(LEAST_ERRORS * logs.std(), np.log(LEAST_EXCESS))
    return [("overdispersed", message)] if is_wide else []


def of_bound(bound: int) -> list[tuple[str, str]]:
    message = (
        f"A site's abundance was summed up to {bound:,}, the most that this survey's size allows, and the fit still "
        f"reaches that. The data set no upper limit, so the estimates would move with the bound. {_MEND}"
    )
    return [("abundance_bound", message)]
