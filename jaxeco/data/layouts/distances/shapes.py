"""Warnings that the distances and counts are not of the kind that the model takes."""

import numpy as np

from jaxeco.data.account import Account
from jaxeco.data.formats.values import squash
from jaxeco.data.layouts.distances.strip import Strip

CLASSES, FINE = 10, 40
FOR_POINTS, FOR_LINES = 3.0, 4.0
"""The log-likelihood by which the other kind of transect must fit better."""
LEAST_GAIN = 0.02
"""For each object, so that heaping in a large survey is not taken for the wrong geometry."""
UNLIKELY = 0.002


def check_geometry(account: Account, distance: np.ndarray, freq: np.ndarray, strip: Strip) -> None:
    """Sightings thin out from a line, but first grow with the rings around a point."""
    label = account.roles.get("transect", [""])[-1]
    if not strip.point and squash(label).startswith("point") and "transect" not in account.asked:
        account.warn(
            "points_or_lines",
            f'{account.name} has a column {label}, but is fitted as lines. For point counts, set transect = "point" '
            f'and give effort no unit; for lines, write columns = {{ transect = "{label}" }} in [data].',
        )
        return
    distance, freq = distance[freq > 0], freq[freq > 0]
    if freq.sum() < CLASSES or distance.max() <= strip.left:
        return
    edges = strip.edges if strip.cutpoints else np.linspace(strip.left, distance.max(), CLASSES + 1)
    if strip.cutpoints and np.isin(distance, np.arange(1, len(edges))).all() and 1 < distance.max() <= edges[1]:
        account.warn(
            "distances_in_doubt",
            f"Every distance in {account.name} is a whole number up to {distance.max():g}, and lies in the first bin. "
            'If these number the bands, name their column in [data], as columns = { band = "distance" }.',
        )
    elif distance.max() < strip.right / 50:
        account.warn(
            "distances_in_doubt",
            f"No distance in {account.name} is beyond {distance.max():g}, and the truncation is {strip.right:g}. Give "
            "it in the units of the distances, and check [data] units.",
        )
    counts = np.bincount(np.searchsorted(edges[1:-1], distance), freq, len(edges) - 1)
    gain = _best_fit(counts, edges, not strip.point) - _best_fit(counts, edges, strip.point)
    if gain < LEAST_GAIN * counts.sum():
        return
    if gain > FOR_POINTS and not strip.point:
        account.warn(
            "points_or_lines",
            f"The distances in {account.name} are scarce near zero and then rise, as they do around a point, but they "
            'are fitted as lines. If these are point counts, set transect = "point" and give effort no unit. If they '
            "are lines, check that the distances are perpendicular, and truncate on the left if the line was hidden.",
        )
    elif gain > FOR_LINES:
        account.warn(
            "points_or_lines",
            f"The distances in {account.name} are commonest near zero, as they are beside a line, but they are fitted "
            'as points. If these are lines, set transect = "line". If they are points, animals were drawn to the '
            "observer or distances were rounded to zero: truncate on the left, or widen the first bin.",
        )


def _best_fit(counts: np.ndarray, edges: np.ndarray, point: bool) -> float:
    """The largest multinomial log-likelihood among half-normal and hazard-rate curves of many scales."""
    x = (edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(FINE) + 0.5) / FINE) / edges[-1]
    z = x / np.geomspace(0.02, 20, 60)[:, None, None]
    curves = np.concatenate([np.exp(-(z**2) / 2), *(-np.expm1(-(z**-shape)) for shape in (1.5, 2, 3, 5, 10))])
    shares = (curves * x**point).sum(-1) * np.diff(edges) + 1e-300
    return float((np.log(shares / shares.sum(1, keepdims=True)) @ counts).max())


def check_empty_transects(account: Account, counts: np.ndarray, effort: np.ndarray) -> None:
    """A list of sightings alone leaves out the effort on which nothing was seen. `counts` are of every row."""
    if len(counts) < 2 or not counts.all():
        return
    chance_empty = np.exp(-counts.sum() * effort / effort.sum())
    if np.log1p(-chance_empty).sum() < np.log(UNLIKELY):
        account.warn(
            "effort_in_doubt",
            f"Every transect in {account.name} has a sighting, though at this rate {chance_empty.sum():.0f} or more of "
            f"the {len(counts):,} would have none. If the file lists only sightings, density is too high: give each "
            "empty transect a row with no distance, or list all transects under sites in [data].",
        )
