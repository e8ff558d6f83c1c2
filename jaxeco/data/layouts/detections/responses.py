"""What a visit records: a detection, one of two kinds of detection, or a count."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxeco.data import limits
from jaxeco.data.formats.values import fold
from jaxeco.data.layouts.detections.visits import Visits
from jaxeco.data.tables import columns as wide
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError, listing

COUNT_NAMES = ("y", "count", "counts", "observation count", "c", "n", "number", "abundance")


class Recorded(NamedTuple):
    """`most` is the highest code, and `problem` follows a cell that holds another."""

    most: int
    problem: str

    def arrays(self, codes: np.ndarray) -> dict[str, np.ndarray]:
        """A 2 is a detection too, so a model that knows only detections reads a simulation with both kinds rightly."""
        if self.most > 2:
            return {"y": np.maximum(codes, 0)}
        marks = {"detected": codes > 0} | ({"confirmed": codes == 2} if self.most == 2 else {})
        return {name: values.astype(np.int8) for name, values in marks.items()}


DETECTIONS = Recorded(
    1,
    "is not 1 (detected), 0 (not detected) or NA (no visit). Correct it if it is a slip. If any count above 0 is a "
    'detection, set format = "counts" in [data]. For counts use family = "n_mixture", for states family = '
    '"multistate_occupancy", and for certain records as 2 add certain = "~ 1".',
)
CERTAINTY = Recorded(2, "is not 2 (a certain record), 1 (an uncertain one), 0 (none) or NA (no visit). Correct it.")
STATES = Recorded(
    2,
    "is not 2 (the higher state, such as breeding, was confirmed), 1 (only the species was detected), 0 (nothing was) "
    "or NA (no visit). Correct it. The model has no further state.",
)
COUNTS = Recorded(
    limits.COUNT, f"is not a count: a whole number from 0 to {limits.COUNT:,}, or NA for no visit. Correct it."
)


def with_response(table: Table, recorded: Recorded, by_species: bool) -> Table:
    """The table with a role for its response, where the search for zeros and ones would take the wrong columns."""
    if by_species or wide.response_setting(table):
        return table
    if recorded.most <= 1 and (column := table.named("species observed")):  # eBird's checklists, as auk fills them.
        return replace(table, roles=table.roles | {"y": column})
    if recorded.most <= 1:
        return table

    def fits(columns: list[str]) -> bool:
        values, gaps = (np.concatenate(own) for own in zip(*(wide.try_codes(table, c) for c in columns), strict=True))
        whole = values[(values % 1 == 0) & (values >= 0) & (values <= min(recorded.most, 100_000))]
        return 2 * len(whole) > (~gaps).sum()

    groups = wide.stems(table)
    sets = {stem: [slot.column for slot in slots] for stem, slots in groups.items() if len(slots) > 1}
    names = COUNT_NAMES if recorded.most > 2 else ("y", "state")
    named = [stem for name in names for stem in sets if fold(stem) == name]
    alone = [column for column in filter(None, map(table.named, names)) if fits([column])]
    others = [stem for stem, columns in sets.items() if fits(columns)]
    usual = [stem for stem in others if fold(stem) in wide.RESPONSE_NAMES]
    found = named[:1] or usual[:1] or others or alone[:1]
    if len(found) > 1:
        raise InputError(
            f"{table.name} has several sets of columns that could be what was recorded: {listing(found)}. "
            f'Name one in [data], as columns = {{ y = "{found[0]}" }}.'
        )
    for other in [own for own in (named or ([] if others else alone)) if own not in found][:1]:
        table.account.warn(
            "ambiguous_column",
            f"In {table.name}, both {found[0]} and {other} could be what was recorded, and {found[0]} was taken. "
            f'Say which in [data], as columns = {{ y = "{other}" }}.',
        )
    return replace(table, roles=table.roles | {"y": found[0]}) if found else table


def read_codes(table: Table, grid: Visits, recorded: Recorded, from_counts: bool) -> np.ndarray:
    """What was recorded, or -1 for no visit, on all four axes. With `from_counts`, any count above 0 is a 1."""
    in_use = np.zeros(len(table) + 1, bool)
    in_use[grid.rows] = True
    parts = []
    for columns in grid.responses:
        # The last row and column stay -1, for the cells of the grid that have no row or no column.
        codes = np.full((len(table) + 1, len(columns) + 1), -1, np.int8 if recorded.most < 128 else np.int64)
        for at in np.unique(grid.slots[grid.slots >= 0]):
            values, gaps = wide.try_codes(table, columns[at])
            if from_counts:
                # eBird writes X for a species that was there and was not counted.
                unread = np.flatnonzero(np.isnan(values) & ~gaps)
                values[unread[[fold(cell) == "x" for cell in table.cells[columns[at]].to_numpy()[unread]]]] = 1
                values = np.where((values > 1) & (values % 1 == 0), 1, values)
            skipped = gaps | ~in_use[:-1]
            fine = (values >= 0) & (values <= recorded.most) & (np.floor(values) == values)
            table.require(skipped | fine, columns[at], recorded.problem)
            codes[:-1, at] = np.where(skipped, -1, values)
        parts.append(codes[grid.rows, grid.slots])
    return np.concatenate(parts, axis=1)
