"""Refusals, and warnings that the counts on the transects vary more than the formula for density allows."""

import numpy as np
from scipy.special import chdtri

from jaxeco.errors import InputError
from jaxeco.families.distance.regions import Regions

LEAST_RATIO, FALSE_ALARM = 1.5, 1e-3
"""For Pearson's statistic, by the chi-squared approximation."""
LEAST_DESIGN_RATIO, DESIGN_ALARM = 1.3, 0.025
"""For the variance of the encounter rate. At this ratio a 95% interval covers 91% of the time."""
LEAST_GAP, SPLIT_ALARM = 0.15, 0.02
"""For the share by which a region's own count differs from its part of one density."""
MOST_LIFT = 1.25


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


def refuse_too_many(parameters: int, bins: int) -> None:
    if parameters >= bins:
        raise InputError(
            f"The detection curve has {parameters} parameters, and {bins} bins can support {bins - 1} at most. Use "
            "fewer orders, a simpler key, or more bins."
        )


def count_cautions(
    counts: np.ndarray,
    rates: np.ndarray,
    region: np.ndarray,
    allows_for_lines: bool,
    reports_regions: bool,
    line: np.ndarray | None = None,
    is_pooled: bool = False,
) -> list[tuple[str, str]]:
    """`rates` are in proportion to the counts expected on each transect, without any effect of its own."""
    cautions = []
    within, freedom = _dispersion(counts, rates, region)
    ratio = within / freedom if freedom else 1.0
    line = np.arange(len(counts)) if line is None else line
    of_line = region[np.unique(line, return_index=True)[1]]
    by_design, lines, cv = _design_effect(np.bincount(line, counts), np.bincount(line, rates), of_line)
    is_wider = by_design > LEAST_DESIGN_RATIO and by_design * lines > chdtri(lines, DESIGN_ALARM)
    if not allows_for_lines and (is_wider or (ratio > LEAST_RATIO and within > chdtri(freedom, FALSE_ALARM))):
        cause = f"Counts vary {ratio:.1f} times as much between transects as the model allows"
        if is_wider:
            cause = (
                f"The number seen has a CV of {cv * by_design**0.5:.2g} by the variation between transects, and of "
                f"{cv:.2g} by the model"
            )
        mend = 'Set distribution = "negative-binomial".'
        cautions.append(("overdispersed", f"{cause}, so the intervals that bear on density are too narrow. {mend}"))
    totals, shares = np.bincount(region, counts), np.bincount(region, rates) / rates.sum()
    between, freedom = _dispersion(totals, shares, np.zeros(len(totals), int))
    if reports_regions and freedom:
        gaps = totals / (shares * totals.sum())
        worst = gaps[np.argmax(np.abs(gaps - 1))]
        is_split = is_pooled and abs(worst - 1) > LEAST_GAP and between > chdtri(freedom, SPLIT_ALARM)
        if is_split or between > max(ratio, 1) * chdtri(freedom, FALSE_ALARM):
            lead = "One density is split among the regions by area" if is_pooled else "The regions differ"
            message = (
                f"{lead}, but one has {worst:.2g} times the count that the model expects. So N_region is wrong, and so "
                'is N unless effort is in proportion to area. Add region to the formula for density, as in "~ region".'
            )
            cautions.append(("regions_differ", message))
    return cautions


def skew_cautions(counts: np.ndarray, expected: np.ndarray) -> list[tuple[str, str]]:
    """The mean of lognormal effects lies far out in their tail, where the transects cannot check it."""
    if not expected.sum() > MOST_LIFT * counts.sum() > 0:
        return []
    message = (
        f"The random effects of density put its mean {expected.sum() / counts.sum() - 1:.0%} above what the transects "
        "show, so density and N may be too high. Remove them from the formula, and set distribution = "
        '"negative-binomial".'
    )
    return [("skewed_effects", message)]


def _design_effect(counts: np.ndarray, rates: np.ndarray, group: np.ndarray) -> tuple[float, float, float]:
    """The variance of the total between lines over the Poisson's, its degrees of freedom, and the Poisson's CV."""
    shares = rates / np.bincount(group, rates)[group]
    expected = np.bincount(group, counts)[group] * shares
    if (poisson := np.sum(expected * (1 - shares))) < 1e-9:
        return 1.0, 1.0, 0.0
    # The trace of the square of the multinomial's covariance.
    squares = np.sum(expected**2 * (1 - 2 * shares + np.bincount(group, shares**2)[group]))
    return np.sum((counts - expected) ** 2) / poisson, poisson**2 / squares, counts.sum() ** -0.5


def _dispersion(counts: np.ndarray, rates: np.ndarray, group: np.ndarray) -> tuple[float, float]:
    """A statistic and its degrees of freedom, which are its mean were the counts of each group multinomial.

    It is Pearson's, less the part that a lone object on a short transect would inflate. Its variance is then at most
    twice its mean, however sparse the counts.
    """
    used = (np.bincount(group, counts)[group] > 0) & (rates > 0)
    counts, rates, group = counts[used], rates[used], np.unique(group[used], return_inverse=True)[1]
    expected = np.bincount(group, counts)[group] * rates / np.bincount(group, rates)[group]
    return np.sum(((counts - expected) ** 2 - counts) / expected + 1), float(np.sum(np.bincount(group) - 1))
