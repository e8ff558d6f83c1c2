"""Histories of animals or visits to sites, which only their cells tell apart."""

from typing import Any

import numpy as np

from jaxeco.data.layouts.histories.captures import animal_column
from jaxeco.data.layouts.histories.occasions import occasion_column
from jaxeco.data.layouts.histories.reader import looks_live_dead
from jaxeco.data.layouts.histories.rows import ANIMAL_NAMES, row_counts
from jaxeco.data.layouts.history_text import expand_histories
from jaxeco.data.layouts.inspection.guess import Guess, Question, first, headed
from jaxeco.data.tables import columns as wide
from jaxeco.data.tables.roles import codes_of
from jaxeco.data.tables.table import Table

PERSISTENCE = 0.15
"""How much more often than by chance an animal must keep its code, for the codes to be states and not counts."""


def by_unit(table: Table) -> list[Guess]:
    """A row for each animal or site. Only sites can have rows with nothing seen."""
    table = expand_histories(table)
    sets = wide.binary_stems(table)
    if len(sets) > 1 and not any(wide.stem_slots(sets, name) for name in wide.RESPONSE_NAMES):
        return _several_species(list(sets))
    slots, named = wide.response_slots(table), None
    if slots is None and not (table.find("occasion", "visit") or wide.response_column(table)):
        named, slots = _largest_set(table)
    if not slots:
        return []
    codes, gaps = map(np.column_stack, zip(*(wide.try_codes(table, slot.column) for slot in slots), strict=True))
    counted = row_counts(table)[0] != 0
    codes, gaps = codes[counted], gaps[counted]
    has_letters = (np.isnan(codes) & ~gaps).mean() > 0.01
    has_seasons = len({slot.season for slot in slots}) > 1
    of_sites = table.find("site", "station", "plot") and not table.find(*ANIMAL_NAMES[:-1], "lost")
    if table.facts.get("text") and looks_live_dead(np.nan_to_num(codes)):
        guesses = _live_dead(np.nan_to_num(codes) > 0)
    elif has_letters and not of_sites:
        guesses = [Guess("multistate")]
    elif ((codes == 0) | gaps).all(axis=1).any() or of_sites or table.facts.get("layout") == "sites":
        guesses = _sites(table, codes, has_seasons)
    elif has_seasons:
        guesses = [Guess("robust_design"), Guess("dynamic_occupancy")]
    else:
        guesses = _animals(np.nan_to_num(codes))
    return [guess.with_columns({"y": named}) for guess in guesses]


def _largest_set(table: Table) -> tuple[Any, list[wide.Slot] | None]:
    """The most columns that are numbered alike and hold counts or codes, as `columns.y` would name them."""
    for stem, slots in sorted(wide.stems(table).items(), key=lambda item: -len(item[1])):
        values, gaps = map(np.column_stack, zip(*(wide.try_codes(table, slot.column) for slot in slots), strict=True))
        if len(slots) > 1 and ((values == 0).any() or len(slots) + 1 >= len(table.columns)):
            letters = {str(cell) for slot in slots for cell in table.cells[slot.column][:200]}
            if (gaps | (values % 1 == 0)).all() or all(len(cell) <= 2 for cell in letters):
                return stem or [slot.column for slot in slots], slots
    return None, None


def _several_species(species: list[str], *notes: str) -> list[Guess]:
    return [Guess("community" if len(species) > 4 else "cooccurrence", list(notes), data={"species": species})]


def _live_dead(seen: np.ndarray) -> list[Guess]:
    live, dead = seen[:, ::2], seen[:, 1::2]
    if (live.sum(axis=1) <= 1).all() and (dead & ~live).any():
        return [Guess("recovery", data={"format": "live-dead"})]
    is_followed = not (dead & ~live).any() and ((np.diff(live.astype(int), prepend=0) > 0).sum(axis=1) > 1).mean() < 0.1
    return [Guess("known_fate" if is_followed else "live_dead", ["The histories are live-dead pairs (LDLD)."])]


def _sites(table: Table, codes: np.ndarray, has_seasons: bool) -> list[Guess]:
    kind = table.find("species")
    if kind and (species := codes_of(table, kind).max() + 1) > 1:
        return [Guess("community" if species > 4 else "cooccurrence"), Guess("occupancy")]
    plain = [Guess(family) for family in ("occupancy", "dynamic_occupancy")[:: -1 if has_seasons else 1]]
    if not (codes > 1).any():
        return plain
    for guess in plain:
        guess.data["format"] = "counts"
    note = 'The cells go above 1. To take any such cell for a detection, use "occupancy" with format = "counts".'
    counts = [
        Guess("n_mixture", [note, "For removals, or two observers, set protocol."]),
        Guess("n_mixture", [note], {"phi": "~ 1", "recruits": "~ 1"}),
    ]
    states = Guess("multistate_occupancy", [note, '1 and 2 are taken for states. If they are counts, use "n_mixture".'])
    return [states] * bool(np.nanmax(codes) == 2 and 4 * (codes == 2).sum() > (codes == 1).sum()) + counts + plain


def _animals(codes: np.ndarray) -> list[Guess]:
    if codes.max() <= 1:
        return [Guess("closed")]
    if (codes == 2).any() and codes.max() <= 4 and not ((codes == 1).any(axis=1) & (codes == 2).any(axis=1)).any():
        return [Guess("two_sided", ['1 and 2 are taken for left and right. If they are states, use "multistate".'])]
    animal, seen = np.nonzero(codes)[0], codes[codes != 0]
    shares = np.unique(seen, return_counts=True)[1] / len(seen)
    kept = (np.diff(seen) == 0)[np.diff(animal) == 0]
    if len(shares) <= 6 and (shares.argmax() > 0 or (len(kept) and kept.mean() > shares @ shares + PERSISTENCE)):
        note = 'The codes are taken for states. If they count sightings, use "cjs" with format = "counts".'
        return [Guess("multistate", [note])]
    question = 'Do the cells above 1 count sightings? If they are states or places, use family = "multistate".'
    return [Guess("closed", questions=[Question(question, "format", "counts")])]


def by_record(table: Table) -> list[Guess]:
    """A row for each capture or visit."""
    response, site = wide.response_column(table), table.find("site", "station", "plot")
    if animal_column(table) and occasion_column(table) and not (site and response):
        guesses = [Guess("closed")]
        if headed(table, "^(state|stratum)$"):
            guesses.insert(0, Guess("multistate"))
        if headed(table, "^(detector|trap|station|camera)(id|no)?$"):
            guesses[0].notes.append('With the places of the detectors, family = "spatial_capture" gives density.')
        return guesses
    if response:
        return _sites(table, wide.try_codes(table, response)[0], False)
    binary = [column for column in table.columns if set(np.nan_to_num(wide.try_codes(table, column)[0])) == {0, 1}]
    if (binary := [column for column in binary if wide.looks_binary(table, [column])]) and site:
        note = "Every column of zeros and ones is taken for a species. Check them."
        return (
            _several_species(binary, note) if len(binary) > 1 else [Guess("occupancy").with_columns({"y": binary[0]})]
        )
    if len(binary) > 1:
        of_animals = np.any([wide.try_codes(table, column)[0] > 0 for column in binary], axis=0).all()
        question = Question("Are these columns the occasions, in this order?", "columns", {"y": binary})
        return [Guess("closed" if of_animals else "occupancy", questions=[question])]
    if len(table.columns) > 2 and not site and table.cells.iloc[:, 0].duplicated().any():
        values, gaps = wide.try_codes(table, table.columns[2])
        if (gaps | np.isin(values, range(10))).all() and (values == 0).any():
            guess = Guess("occupancy", ["Taken for unmarked's long layout: site, date, then a count."])
            guess.data["format"] = "counts"
            return [guess.with_columns({"site": table.columns[0], "y": table.columns[2]})]
    marks = first(headed(table, "^(tag|ring|band|mark|pit|indiv|animal)|(tag|ring|band|mark)(id|no)?$"))
    when = occasion_column(table) or first(headed(table, "date|session|occasion"))
    question = Question(
        "Do these columns name the animal and the occasion?", "columns", {"animal": marks, "occasion": when}
    )
    return [Guess("closed", questions=[question])] if marks and when else []


def closure(caught: np.ndarray, freq: np.ndarray) -> float:
    """The test of Otis and others (1978): are first and last captures as far apart as random occasions would be?"""
    occasions, times = caught.shape[1], caught.sum(1)
    span = occasions - 1 - caught[:, ::-1].argmax(1) - caught.argmax(1)
    expected = (times - 1) * (occasions + 1) / (times + 1)
    variance = freq @ (2 * expected * (occasions - times) / ((times + 1) * (times + 2)))
    return float(freq @ (span - expected) / np.sqrt(variance)) if variance > 0 else 0.0
