"""Which rows of a flat file are objects, which only record effort, and which have lost their distance."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxeco.data import limits
from jaxeco.data.formats.values import squash
from jaxeco.data.layouts.distances.measures import measured
from jaxeco.data.layouts.distances.pairs import detections
from jaxeco.data.layouts.distances.strip import Strip
from jaxeco.data.layouts.distances.transects import SIZE, Transects, column_of
from jaxeco.data.layouts.distances.walks import SPECIES
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError

_COUNT = re.compile(
    r"(count|number|num|no|n|total)(of)?(seen|observed|individuals|animals|birds|ind)?|individuals|abundance"
    r"|(herd|flock|pod|school|grp|clust)size|cluster"
)


class Objects(NamedTuple):
    rows: np.ndarray
    distance: np.ndarray
    freq: np.ndarray
    strip: Strip
    searched: np.ndarray  # [row]: false where the counts are all missing
    recorded: np.ndarray  # [row]: true where there is an object of any kind, at any distance

    def take(self, inside: np.ndarray) -> "Objects":
        return self._replace(rows=self.rows[inside], distance=self.distance[inside], freq=self.freq[inside])


def listed(
    transects: Transects, chosen: np.ndarray, strip: Strip, units: dict[str, str], walk: np.ndarray, may_drop: bool
) -> Objects:
    """`walk` has a code for each row's survey of its transect. The account gets every row that gives no object."""
    table, account = transects.table, transects.table.account
    distance, strip, column = measured(table.take(chosen), strip, units)
    # What keep passes over is never refused: a flyover need have no distance.
    recorded = table.distinct(table.raw(column), numeric=True)[0] >= 0
    distance = pd.Series(distance, np.flatnonzero(chosen)).reindex(range(len(table))).to_numpy()
    seen = ~np.isnan(distance)
    account.leave_out(table.lines[~chosen], "that keep did not choose, but whose transects count as effort")
    _check_rows_with_no_distance(transects, column, chosen & ~seen, seen, walk, may_drop)
    if name := table.find("object"):
        names = table.labels(name, missing=True)
        frame = pd.DataFrame({"on": transects.of_row, "walk": walk, "name": names, "at": distance})
        table.require(
            ~(seen & pd.notna(names) & frame.duplicated().to_numpy()),
            name,
            "is listed twice on its transect, at the same distance. Give each object one row; with two observers, "
            'set observers = "independent", or choose one in [data], as keep = { observer = 1, detected = 1 }.',
        )
    rows = np.flatnonzero(seen & strip.holds(distance))
    if seen.any() and not len(rows):
        raise InputError(
            f"{table.name}: every distance lies outside the truncation, {strip.left:g} to {strip.right:g}; they run "
            f"from {distance[seen].min():g} to {distance[seen].max():g}. Give it in the units of the distances."
        )
    account.leave_out(table.lines[distance > strip.right], f"beyond the truncation at {strip.right:g}")
    account.leave_out(table.lines[distance < strip.left], f"nearer than the truncation at {strip.left:g}")
    if freq := table.find("freq"):
        repeats = table.take(rows).counts(freq)
        limits.check_size(table.name, int(repeats.sum()), limits.ROWS, "objects")
        account.leave_out(table.lines[rows[repeats == 0]], f"with {freq} = 0, whose transects count as effort")
        rows = np.repeat(rows, repeats)
    return Objects(rows, distance[rows], np.ones(len(rows)), strip, np.ones(len(table), bool), recorded)


def refuse_misses(table: Table, chosen: np.ndarray) -> None:
    """With one observer, every row with a distance is a detection."""
    if isinstance(table.roles.get("detected"), list):
        raise InputError('[data] columns has detected for two observers. Set observers = "independent" or "trial".')
    if detected := table.find("detected"):
        table.account.add_roles({"detected": detected})
        one = "observer = 1, " * bool(table.find("observer"))
        table.require(
            ~(chosen & (detections(table, detected) == 0)),
            detected,
            'marks an object that was missed. With two observers, set observers = "independent" or "trial". '
            f"Otherwise choose the detections in [data], as keep = {{ {one}{detected} = 1 }}.",
        )


def _check_rows_with_no_distance(
    transects: Transects, column: str, blank: np.ndarray, seen: np.ndarray, walk: np.ndarray, may_drop: bool
) -> None:
    """Such a row says that nothing was seen, unless its other cells describe an object."""
    table = transects.table
    if not blank.any():
        return
    visit = pd.factorize(transects.of_row * (walk.max() + 2) + walk + 1)[0]
    busy = np.bincount(visit, seen)[visit] > 0
    sure, likely = np.zeros(len(table), bool), np.zeros(len(table), bool)
    for other in table.others([column, table.find("distbegin")]):
        numbers = table.try_numbers(other)[0]
        if other in (column_of(table, SIZE), table.find("freq")) or _COUNT.fullmatch(squash(other)):
            filled = numbers > 0
            is_known = other in (column_of(table, SIZE), table.find("freq"))
            sure |= is_known & ((numbers > 1) | (filled & busy))
            # A column of ones may have been filled down the whole sheet.
            likely |= (numbers > 1) | filled & ((filled & blank).sum() < 3 or not filled[blank].all()) & (
                (numbers[seen] != 1).any() or not filled[blank].all()
            )
        elif other in (table.find("object"), table.find("angle"), table.find("distance")):
            filled = table.distinct(table.raw(other))[0] >= 0
            filled &= (numbers != 0) | (other == table.find("distance"))
            sure |= filled & (busy | (other == table.find("distance")))
            likely |= filled & ((filled & blank).sum() < 3 or not filled[blank].all())
        elif "observer" in table.account.roles and other == table.find("detected"):
            sure |= ~np.isnan(detections(table, other)) & pd.notna(table.labels("object", missing=True))
        elif SPECIES.fullmatch(squash(other)) and pd.isna(names := table.labels(other, missing=True))[blank].any():
            likely |= pd.Series(names).isin(set(names[seen]) - {None}).to_numpy()
    # Some sheets open every transect with a row for its effort.
    if not (np.bincount(visit, blank) == 1).all():
        likely |= busy
    lost = blank & (sure | likely)
    share = f"{100 * lost.sum() / max(lost.sum() + seen.sum(), 1):.2g}%"
    if may_drop and lost.any():
        table.account.note(f"Objects with no distance were dropped, which lowers density by about {share}.")
    elif (blank & sure).any():
        table.require(
            ~(blank & sure),
            column,
            "stands where an object's distance is needed. Fill it in. To leave such objects out, which lowers the "
            f'density by about {share}, set incomplete = "drop" in [data].',
        )
    elif lost.any():
        table.account.warn(
            "missing_distance",
            f"{table.name}, {table.places(lost)}: there is no {column}, but the row seems to record an object. It was "
            f"left out, which lowers density by about {share}. Fill it in or, if nothing was seen, clear the row's "
            'other cells for objects. To accept this, set incomplete = "drop" in [data].',
        )
    table.account.leave_out(table.lines[lost], f"with an object but no {column}")
    if empty := int((blank & ~lost).sum()):
        table.account.note(f"Rows with no {column}, which record effort alone: {empty:,}.")


def modelled_columns(table: Table, of_objects: Collection[str], rows: np.ndarray) -> dict[str, str]:
    """The columns that have a model, by their names in the survey. Sizes that are all 1 need none."""
    named = [name for name in of_objects if name.casefold() != SIZE]
    columns = {column: column for column in map(table.named, named) if column}
    inside = table.take(rows)
    if size := column_of(table, SIZE):
        sizes = inside.numbers(size, missing=True)
        inside.require(~(sizes <= 0), size, "is no size of a group. Correct it; if nothing was seen, give no distance.")
        if len(named) < len(of_objects) or (sizes > 1).any():
            columns = {name: column for name, column in columns.items() if column != size} | {SIZE: size}
    elif not table.find("freq"):
        _doubt_that_objects_are_single(inside, columns)
    for column in columns.values():
        inside.require(
            pd.notna(inside.covariate(column)), column, "stands where an object's value is needed. Fill it in."
        )
    return columns


def _doubt_that_objects_are_single(table: Table, modelled: Collection[str]) -> None:
    taken = [column for columns in table.account.roles.values() for column in columns]
    for column in (column for column in table.others([*modelled, *taken]) if _COUNT.fullmatch(squash(column))):
        numbers = table.try_numbers(column)[0]
        # Serial numbers are no sizes.
        if (numbers > 1).any() and (numbers == 1).sum() > 1 and not (numbers % 1 > 0).any():
            table.account.warn(
                "groups_in_doubt",
                f"Each row of {table.name} counts as one object, though {column} reaches {np.nanmax(numbers):g}. If "
                f'that is the size of a group, write columns = {{ size = "{column}" }} in [data]; if it counts '
                f'separate detections, columns = {{ freq = "{column}" }}.',
            )
