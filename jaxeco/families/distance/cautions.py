"""Refusals, and warnings that the counts on the transects vary more than the formula for density allows."""

import numpy as np
from scipy.special import chdtri

from jaxeco.errors import InputError
from jaxeco.families.distance.regions import Regions

LEAST_RATIO = 1.5
FALSE_ALARM = 1e-3
"""Of each warning, by the chi-squared approximation."""


def refuse_unless_within(regions: Regions, source: str) -> None:
    if regions.area is None:
        raise InputError(
            f"{source}: N is the number in the region, and the share of it that was covered is unknown. "
            "Set covered, or give Effort and Area, or name N_covered in its place."
        )
    if (share := np.max(regions.covered / regions.area)) > 1:
        raise InputError(
            f"{source}: the strips add up to {share:.3g} times the area of their region, so their objects are not a "
            "part of N. Check the units; if the ground was searched again, name density or N_covered in its place."
        )


def count_cautions(
    counts: np.ndarray, rates: np.ndarray, region: np.ndarray, has_local_effects: bool, reports_regions: bool
) -> list[tuple[str, str]]:
    """`rates` are in proportion to the counts expected on each transect, without any effect of its own."""
    cautions = []
    within, freedom = _dispersion(counts, rates, region)
    ratio = within / freedom if freedom else 1.0
    if ratio > LEAST_RATIO and within > chdtri(freedom, FALSE_ALARM) and not has_local_effects:
        example = "~ region + (1 | transect)" if reports_regions else "~ (1 | transect)"
        message = (
            f"Counts vary {ratio:.1f} times as much between transects as the model allows, so the intervals of "
            f'density and N are too narrow. Add (1 | transect) to the formula for density, as in "{example}".'
        )
        cautions.append(("overdispersed", message))
    if reports_regions:
        totals = np.bincount(region, counts)
        between, freedom = _dispersion(totals, np.bincount(region, rates), np.zeros(len(totals), int))
        if freedom and between > max(ratio, 1) * chdtri(freedom, FALSE_ALARM):
            message = (
                "The regions' counts differ by more than the model allows, so N_region is wrong, and so is N unless "
                'effort is in proportion to area. Add region to the formula for density, as in "~ region".'
            )
            cautions.append(("regions_differ", message))
    return cautions


def _dispersion(counts: np.ndarray, rates: np.ndarray, group: np.ndarray) -> tuple[float, float]:
    """A statistic and its degrees of freedom, which are its mean were the counts of each group multinomial.

    It is Pearson's, less the part that a lone object on a short transect would inflate. Its variance is then at most
    twice its mean, however sparse the counts.
    """
    used = (np.bincount(group, counts)[group] > 0) & (rates > 0)
    counts, rates, group = counts[used], rates[used], np.unique(group[used], return_inverse=True)[1]
    expected = np.bincount(group, counts)[group] * rates / np.bincount(group, rates)[group]
    return np.sum(((counts - expected) ** 2 - counts) / expected + 1), float(np.sum(np.bincount(group) - 1))
