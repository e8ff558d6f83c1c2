"""What the harvest model refuses before a fit, and doubts after it."""

from collections.abc import Mapping

import numpy as np

from jaxeco.errors import InputError, listing
from jaxeco.families.harvest.model import HarvestStudy

FEW = 2
MOST_MASS_ON_FEW = 0.05
MOST_MASS_NEAR_MAX_GROWTH = 0.05


def _sites(study: HarvestStudy) -> np.ndarray:
    return np.array(study.reports["N"].axes["site"], object)


def refuse_low_bounds(study: HarvestStudy, source: str) -> None:
    fastest = float(study.max_growth)
    if study.growth.cells is not None:
        block = study.growth.blocks[0]
        fastest = min(fastest, block.upper_bounds()[block.name].max())
        if max(low for low, _ in block.supports) >= study.max_growth:  # type: ignore[attr-defined]
            raise InputError(f"The prior on growth lies above max_growth, {fastest:g}. Raise that, or lower the prior.")
    needed = np.zeros(len(study.area))
    for removed in study.observed["removed"].T[::-1]:
        needed = (needed + removed) / fastest
    for site in np.flatnonzero(needed > study.populations.high)[:1]:
        raise InputError(
            f"{source}, site {_sites(study)[site]}: the removals need {np.ceil(needed[site]):,.0f} animals at first "
            f"even at the fastest growth allowed, {fastest:g} a year, but the prior on N_initial ends at "
            f"{study.populations.high[site]:,.10g}. Raise that bound, well above the number needed."
        )


def cautions(study: HarvestStudy, draws: Mapping[str, np.ndarray]) -> list[tuple[str, str]]:
    sites, removed, found = _sites(study), study.observed["removed"], []
    # The last year's removals may take every animal: no later count hangs on those that are left.
    breeders = draws["N"] - np.where(np.arange(removed.shape[1]) < removed.shape[1] - 1, removed, 0)
    small = (breeders.min(-1) <= FEW).mean((0, 1)) > MOST_MASS_ON_FEW
    if small.any():
        message = (
            f"Site {listing(sites[small])}: the population may have been down to {FEW} animals or fewer. Counts are "
            "sampled as real numbers, which makes dying out too unlikely, so abundance and growth there come out too "
            "high. Merge such a site with a neighbour, or leave it out."
        )
        found.append(("small_counts", message))

    near = (draws["growth"] > 0.9 * study.max_growth).mean((0, 1)).ravel() > MOST_MASS_NEAR_MAX_GROWTH
    if near.any():
        rows = np.array(study.quantities()["growth"].rows("growth"), object)[near]
        message = (
            f"The posterior of {listing(rows, 6)} reaches max_growth, {study.max_growth:g}, so the answer depends on "
            "that bound. Set it to what the species can do, and look for immigration or errors in those catches."
        )
        found.append(("prior_bound", message))

    unmeasured = ~(study.exposure > 0).any(0) & ~(study.smoothing.smoothed if study.smoothing else np.False_)
    if not removed[:, :-1].any():
        message = (
            "No animals were removed before the last year, so the data cannot separate catch_rate from N: both rest "
            "on the priors. Only the growth is measured."
        )
        found.append(("not_identified", message))
    elif unmeasured.any():
        message = (
            f"Site {listing(sites[unmeasured])}: no catch with its effort, and no neighbours, so N there and N_total "
            "rest on the prior on N_initial. Give the site neighbours, or a prior that you can defend."
        )
        found.append(("not_identified", message))
    return found
