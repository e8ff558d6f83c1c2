"""Finding the detections of a wide table, and the covariates that go with them, from the names of its columns."""

import json
import re
from collections.abc import Iterable, Sequence
from difflib import SequenceMatcher
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxeco.data.formats.values import ANSWERS, fold, parse_numbers, squash
from jaxeco.data.source import as_list
from jaxeco.data.tables.dates import AMBIGUOUS_DATE, MONTHS, parse_dates
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError, choices, listing

RESPONSE_ROLES = ("y", "detected", "detections", "captures")
RESPONSE_NAMES = ("y", "detected", "detection", "detections", "det", "captured", "capture", "caught", "ch")
NUMBERED = re.compile(r"(.{0,200}?)[\s._\[(-]{0,3}(\d{1,9})[\])]?")
SEASONAL = re.compile(r"(.{0,200}?)(?:[\s._-]{0,3}(\d{1,9})|[._]([^\W_]+))[\s._-](\d{1,9})")
_ORDINALS = ("first", "second", "third", "fourth", "fifth", "sixth", "seventh", "eighth", "ninth", "tenth")


class Slot(NamedTuple):
    """One column of detections. `ending` is what a covariate's column for the same visit ends in."""

    column: str
    season: str | None
    visit: str
    ending: str


def stems(table: Table, columns: Iterable[str] | None = None) -> dict[str, list[Slot]]:
    """The numbered columns, in order, under the name that they share."""
    plain: dict[str, list[Slot]] = {}
    seasonal: dict[str, list[Slot]] = {}
    spelt: dict[str, str] = {}
    for column in table.columns if columns is None else columns:
        if found := NUMBERED.fullmatch(column):
            stem = spelt.setdefault(fold(found[1]), found[1])
            plain.setdefault(stem, []).append(Slot(column, None, str(int(found[2])), found[2]))
        if found := SEASONAL.fullmatch(column):
            stem, season = spelt.setdefault(fold(found[1]), found[1]), found[2] or found[3]
            if found[2] or fold(stem) in RESPONSE_NAMES:
                season = spelt.setdefault(fold(season), season)
                seasonal.setdefault(stem, []).append(Slot(column, season, str(int(found[4])), f"{season}.{found[4]}"))
    # sp1.1, sp2.1 are two species, but y1.1, y2.1 and owl.1.1, owl.2.1 are two seasons.
    for stem, slots in seasonal.items():
        if fold(stem) in RESPONSE_NAMES or not slots[0].column[len(stem)].isdigit():
            taken = {slot.column for slot in slots}
            plain = {other: group for other, group in plain.items() if group[0].column not in taken}
            plain[stem] = slots
    return {stem: _in_order(_split_run_together(slots)) for stem, slots in plain.items()}


def _split_run_together(slots: list[Slot]) -> list[Slot]:
    """det991, det992, det001: the last digit is the visit, if it runs from 1 within each season."""
    if slots[0].season is not None or len({len(slot.ending) for slot in slots}) > 1 or len(slots[0].ending) < 2:
        return slots
    if all(re.fullmatch(r"(19|20)\d\d", slot.ending) for slot in slots):
        return slots
    visits: dict[str, list[int]] = {}
    for slot in slots:
        visits.setdefault(slot.ending[:-1], []).append(int(slot.ending[-1]))
    restarts = all(sorted(run) == list(range(1, len(run) + 1)) for run in visits.values())
    if len(visits) < 2 or len(visits) == len(slots) or not restarts or max(map(len, visits.values())) == 9:
        return slots
    return [slot._replace(season=slot.ending[:-1], visit=slot.ending[-1]) for slot in slots]


def _in_order(slots: list[Slot]) -> list[Slot]:
    seasons = sort_labels(list(dict.fromkeys(slot.season or "" for slot in slots)))
    rank = {season: at for at, season in enumerate(seasons)}
    return sorted(slots, key=lambda slot: (rank[slot.season or ""], int(slot.visit)))


def sort_labels(labels: list[str]) -> list[str]:
    """By number if they differ only in that, with 99 before 00, as months or ordinals, or else as they came."""
    if ranks := _ranks_of_words(labels):
        return [label for _, label in sorted(zip(ranks, labels, strict=True))]
    if not _differ_in_numbers(labels):
        return labels
    if all(re.fullmatch(r"[0126-9]\d", label) for label in labels):
        return sorted(labels, key=lambda label: (int(label) + 40) % 100)
    return sorted(labels, key=lambda label: [float(number) for number in re.findall(r"\d+", label)])


def _differ_in_numbers(labels: list[str]) -> bool:
    return len({re.sub(r"\d+", "0", fold(label)) for label in labels}) <= 1


def _ranks_of_words(labels: list[str]) -> list[int] | None:
    """Months start after their longest break, since a winter runs over the new year. A whole year has none."""
    for words in (MONTHS, _ORDINALS):
        known = {spelling: at for at, word in enumerate(words) for spelling in (word, word[:3], word[:4])}
        if labels and all(fold(label) in known for label in labels):
            ranks = [known[fold(label)] for label in labels]
            steps = sorted(set(ranks))
            breaks = np.diff(steps, prepend=steps[-1] - 12)
            if words is MONTHS and np.count_nonzero(breaks == breaks.max()) > 1:
                return None
            start = steps[int(np.argmax(breaks))] if words is MONTHS else 0
            return [(rank - start) % 12 for rank in ranks]
    return None


def has_order(table: Table, column: str, labels: list[str]) -> bool:
    """Whether `ordered_codes` had more to go by than the order of the rows."""
    declared, cells = table.levels.get(column, []), np.array(labels, object)
    values = np.fmax(parse_numbers(cells, table.spelling)[0], parse_dates(cells, table.spelling.dates)[0])
    is_counted = _differ_in_numbers(labels) or _ranks_of_words(labels) is not None
    return is_counted or declared != sorted(declared) or " + " in column or not np.isnan(values).any()


def ordered_codes(table: Table, column: str) -> tuple[np.ndarray, list[str], bool]:
    """Each row's place among the column's labels in order of time, those labels, and whether they are dates."""
    codes, found = pd.factorize(table.labels(column))
    labels = np.asarray(found, object)
    values, dated = parse_numbers(labels, table.spelling)[0], False
    if np.isnan(values).any():
        values, unsure = parse_dates(labels, table.spelling.dates)
        if unsure.any():
            first = int(np.argmax(unsure))
            table.refuse(int(np.argmax(codes == first)), column, AMBIGUOUS_DATE.format(cell=labels[first]))
        dated = not np.isnan(values).any()
    if np.isnan(values).any():
        declared = table.levels.get(column)
        # R sorts levels as text unless told otherwise, so only another order is a choice.
        is_chosen = declared and (declared != sorted(declared) or " + " in column)
        order = declared if declared and is_chosen else sort_labels(list(labels))
        rank = {fold(label): at for at, label in enumerate(order)}
        values = np.array([rank[fold(label)] for label in labels])
    _, first_of, places = np.unique(values, return_index=True, return_inverse=True)
    return places[codes], list(labels[first_of]), dated


def response_setting(table: Table) -> list[str]:
    return next((as_list(table.roles[role]) for role in RESPONSE_ROLES if role in table.roles), [])


def listed_slots(table: Table, names: Sequence[str]) -> list[Slot]:
    """The columns that the user listed, in that order."""
    columns = []
    for name in names:
        if (column := table.named(name)) is None:
            raise InputError(f"[data] columns: {table.name} has no column {name!r}. {choices(name, table.columns)}")
        columns.append(column)
    groups = list(stems(table, columns).values())
    if len(groups) == 1 and len(groups[0]) == len(columns):
        slots = {slot.column: slot for slot in groups[0]}
        return [slots[column] for column in columns]
    return [Slot(column, None, column, str(at + 1)) for at, column in enumerate(columns)]


def stem_slots(groups: dict[str, list[Slot]], name: str) -> list[Slot] | None:
    return groups.get(name) or next((slots for stem, slots in groups.items() if squash(stem) == squash(name)), None)


def response_slots(table: Table) -> list[Slot] | None:
    """The columns of detections in a wide table, or None if there is no such set."""
    given, groups = response_setting(table), stems(table)
    if len(given) > 1 or table.facts.get("text"):
        return listed_slots(table, given)
    if given:
        slots = stem_slots(groups, given[0])
        if slots is None and table.named(given[0]) is None:
            known = [*(stem for stem in groups if len(groups[stem]) > 1), *table.columns]
            raise InputError(f"[data] columns: {table.name} has no column {given[0]!r}. {choices(given[0], known)}")
        return slots
    if named := list(filter(None, (stem_slots(groups, name) for name in RESPONSE_NAMES))):
        likely = [slots for slots in named if looks_binary(table, [slot.column for slot in slots])]
        _warn_of_rival(table, [[slot.column for slot in slots] for slots in likely])
        return next(iter(likely), named[0])
    dated = [column for column in table.columns if _starts_with_date(column)]
    if len(dated) > 1:
        return [Slot(column, None, column, str(at + 1)) for at, column in enumerate(dated)]
    if table.find("occasion", "visit") or ((column := response_column(table)) and looks_binary(table, [column])):
        return None
    candidates = binary_stems(table)
    if len(candidates) > 1:
        first = next(iter(candidates))
        raise InputError(
            f"{table.name} has several sets of columns that could be the detections: {listing(candidates)}. "
            f'Name one in [data], as columns = {{ y = "{first}" }} or, if they are species, species = "{first}".'
        )
    return next(iter(candidates.values()), None)


def response_column(table: Table, warn: bool = False) -> str | None:
    """The one column of detections in a long table. A y that is no small whole number is a coordinate."""
    if given := response_setting(table):
        return table.named(given[0])
    found = list(filter(None, map(table.named, (*RESPONSE_NAMES, "presence", "present", "seen", "count"))))
    likely = [column for column in found if looks_binary(table, [column])]
    if warn:
        _warn_of_rival(table, [[column] for column in likely])
    return next(
        iter(likely or [column for column in found if np.isin(try_codes(table, column)[0], range(5)).any()]), None
    )


def _warn_of_rival(table: Table, sets: list[list[str]]) -> None:
    """The first set is taken for the detections. The name y leaves no doubt, and nor does a set that agrees."""
    if len(sets) < 2 or re.fullmatch(r"y[\W\d_]*", fold(sets[0][0])):
        return
    taken, *others = ([try_codes(table, column)[0] > 0 for column in columns] for columns in sets)
    for columns, found in zip(sets[1:], others, strict=True):
        if len(columns) == len(taken) and not np.array_equal(found, taken):
            first, other = (json.dumps(each if len(each) > 1 else each[0]) for each in (sets[0], columns))
            table.account.warn(
                "ambiguous_column",
                f"In {table.name}, both {listing(sets[0], 3)} and {listing(columns, 3)} could be the detections, and "
                f"the first was taken. Say which in [data], as columns = {{ y = {first} }} or {{ y = {other} }}.",
            )


def _starts_with_date(column: str) -> bool:
    """camtrapR heads each occasion with its first and last day."""
    days, unsure = parse_dates(np.array([column.removeprefix("X").split("_")[0]], object), None)
    return bool(unsure[0] or not np.isnan(days[0]))


def looks_binary(table: Table, columns: Sequence[str]) -> bool:
    """Whether most cells are 0 or 1. A few wrong ones must be refused later, not make the set pass unseen."""
    sample = table.take(np.arange(0, len(table), max(1, len(table) // 500)))
    values, gaps = zip(*(try_codes(sample, column) for column in columns), strict=True)
    return 2 * np.isin(values, (0, 1)).sum() > np.size(gaps) - np.sum(gaps)


def binary_stems(table: Table) -> dict[str, list[Slot]]:
    return {
        stem: slots
        for stem, slots in stems(table).items()
        if len(slots) > 1 and looks_binary(table, [slot.column for slot in slots])
    }


def try_codes(table: Table, column: str) -> tuple[np.ndarray, np.ndarray]:
    """A column of detections as numbers, with NaN for whatever is not one, and its gaps."""
    codes, values = table.distinct(table.cells[column].to_numpy(), numeric=True)
    numbers = parse_numbers(values, table.spelling)[0]
    if not table.facts.get("text"):  # In a history, a letter is a state.
        numbers[np.isnan(numbers)] = [ANSWERS.get(fold(value), np.nan) for value in values[np.isnan(numbers)]]
    return np.append(numbers, np.nan)[codes], codes < 0


def check_slots(table: Table, slots: Sequence[Slot]) -> None:
    seen: dict[tuple[str | None, str], str] = {}
    for slot in slots:
        if slot.column in table.repeated:
            raise InputError(table.repeated_message(slot.column))
        if (slot.season, slot.visit) in seen:
            other = seen[slot.season, slot.visit]
            raise InputError(f"{table.name}: columns {other} and {slot.column} name one occasion. Rename one of them.")
        seen[slot.season, slot.visit] = slot.column
    if len(slots) > 1 and slots[0].season is None and len(response_setting(table)) < 2:
        _warn_of_misspelt(table, slots)


def _warn_of_misspelt(table: Table, slots: Sequence[Slot]) -> None:
    """A slip in one heading, as in Vist 3, would leave its occasion out."""
    groups = stems(table)
    stem = next((name for name, group in groups.items() if group == list(slots) and len(name) > 2), None)
    if stem is None:
        return
    numbers = {int(slot.visit) for slot in slots}
    vacant = {number + step for number in numbers for step in (-1, 1)} - numbers
    for name, (slot, *more) in groups.items():
        is_near = SequenceMatcher(None, squash(name), squash(stem)).ratio() >= 0.6
        if is_near and not more and int(slot.visit) in vacant and looks_binary(table, [slot.column]):
            table.account.warn(
                "unused_column",
                f"{table.name}: column {slot.column} was not read with {slots[0].column}, {slots[1].column}, ... If "
                "it is one of them, spell its heading alike. If it is not, rename it.",
            )


def check_zeros(table: Table, codes: np.ndarray, columns: Sequence[str]) -> None:
    """A sheet of ones and blanks would otherwise read as certain detection."""
    if not (codes == 0).any() and any((table.cells[column] == "").any() for column in columns):
        raise InputError(
            f"{table.name} has empty cells and no 0 among its detections, so a blank may mean that nothing was found. "
            "Write 0 for that, and NA where there was no survey."
        )


def unit_labels(table: Table, role: str, names: Sequence[str], exact: bool) -> tuple[np.ndarray | None, list[str]]:
    """Each row's site or animal, if the table says, and the column that this uses up."""
    if isinstance(parts := table.roles.get(role), list):
        labels = [table.labels(table.named(part) or table.column(part)) for part in parts]
        return np.array([" ".join(row) for row in zip(*labels, strict=True)], object), []
    column = table.find(*names)
    return (None, []) if column is None else (table.labels(column, exact=exact), [column])


def ordinals(count: int) -> list[str]:
    """The labels of things that have no names: 1, 2, ..."""
    return [str(at + 1) for at in range(count)]
