"""Band recoveries: a matrix with a row for each release, or live-dead histories (LDLD)."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from xarray import Variable

from jaxeco.data import limits
from jaxeco.data.layouts.histories.reader import refuse_unnamed_freq
from jaxeco.data.layouts.histories.rows import row_counts
from jaxeco.data.layouts.history_text import HISTORY_NAMES, expand_histories
from jaxeco.data.source import Source, as_list
from jaxeco.data.survey import Survey
from jaxeco.data.tables import columns as wide
from jaxeco.data.tables.covariates import Covariates
from jaxeco.data.tables.files import main_table
from jaxeco.data.tables.roles import choose
from jaxeco.data.tables.settings import check_keys
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError, listing

BANDED_NAMES = ("banded", "ringed", "released", "marked")
YEAR_NAMES = ("year", "cohort")
RECOVERY_STEMS = ("r", "recovered", "recoveries", "y")
_ROLES = ("year", "banded", "r", "ch", "freq", "y")


class _Releases(NamedTuple):
    occasions: list[str]
    first: np.ndarray
    banded: np.ndarray
    recovered: np.ndarray


def read_recoveries(source: Source) -> Survey:
    table = main_table(source)
    table.check_roles(_ROLES)
    check_keys(table, source, "band recoveries", uses=("intervals", "occasions", "format"))
    if source.format not in (None, "live-dead"):
        raise InputError(f'[data] format cannot be "{source.format}" for band recoveries. Use "live-dead", or none.')
    is_matrix = source.format is None or table.facts.get("layout") == "recoveries"
    table, found, others = _from_matrix(table) if is_matrix else _from_live_dead(table)
    years = len(found.occasions)
    if years < 2:
        raise InputError(f"{table.name} has one year of recoveries, and survival needs two or more. Add the others.")
    covariates = Covariates()
    covariates.add_columns(table, others, "release")
    covariates.add_occasions(source.occasions, {"occasion": years}, table)
    facts = {"intervals": _intervals(table, source, found.occasions)} | covariates.facts()
    totals = {"banded": found.banded.sum(), "recovered": found.recovered.sum()}
    account = table.accounted({}, totals | {"recoveries by year": found.recovered.sum(axis=0)})
    return replace(_survey(table.name, found, covariates.variables, facts, table.lines), account=account)


def blank_recoveries(occasions: int, first: np.ndarray, banded: np.ndarray) -> Survey:
    """A design with nothing recovered yet."""
    limits.check_shape("The design", len(first), occasions)
    found = _Releases(wide.ordinals(occasions), first, banded, np.zeros((len(first), occasions), np.int64))
    return _survey("the design", found, {}, {"intervals": [1.0] * occasions}, None)


def recoveries_table(survey: Survey, live_dead: bool = False) -> pd.DataFrame:
    """A table that `read_recoveries` takes. Covariates of the occasions belong in the model file."""
    first, banded, recovered = (survey.observed[name].values for name in ("first", "banded", "recovered"))
    own = pd.DataFrame({name: each.values for name, each in survey.covariates.items() if each.dims == ("release",)})
    labels = survey.coords["occasion"]
    if not live_dead:
        columns = {"year": np.array(labels, int)[first], "banded": banded}
        columns |= {f"r{label}": recovered[:, at] for at, label in enumerate(labels)}
        return pd.concat([own.drop(columns=list(columns), errors="ignore"), pd.DataFrame(columns)], axis=1)
    counts = np.column_stack([recovered, banded - recovered.sum(1)])
    rows, years = np.nonzero(counts)
    histories = [
        "".join(f"{at == release:d}{at == death:d}" for at in range(len(labels)))
        for release, death in zip(first[rows].tolist(), years.tolist(), strict=True)
    ]
    table = pd.DataFrame({"ch": histories, "freq": counts[rows, years]})
    return pd.concat([table, own.reindex(rows).reset_index(drop=True)], axis=1)


def _survey(
    name: str, found: _Releases, covariates: dict[str, Variable], facts: dict[str, Any], lines: np.ndarray | None
) -> Survey:
    observed = {
        "recovered": Variable(("release", "occasion"), found.recovered),
        "banded": Variable("release", found.banded),
        "first": Variable("release", found.first),
    }
    coords = {"release": wide.ordinals(len(found.first)), "occasion": found.occasions}
    return Survey("recoveries", name, coords, observed, covariates, facts, lines)


def _recovery_slots(table: Table) -> list[wide.Slot]:
    given, groups = as_list(table.roles.get("r")), wide.stems(table)
    if len(given) > 1:
        return wide.listed_slots(table, given)
    for stem in given or RECOVERY_STEMS:
        slots = wide.stem_slots(groups, stem)
        if slots and (stem != "y" or table.find(*BANDED_NAMES)):
            return slots
    if not given and (bare := groups.get("") or wide.stem_slots(groups, "X")) and table.find(*BANDED_NAMES):
        return bare  # Columns headed by the years alone, to which R adds an X.
    if table.find(*HISTORY_NAMES) or wide.stem_slots(groups, "y"):
        raise InputError(
            f"{table.name} holds histories. If they are live-dead pairs (LDLD), two characters a year, say so with "
            'format = "live-dead" in [data]. If they are live captures, use family = "cjs".'
        )
    raise InputError(
        f"{table.name} has no recovery matrix among its columns: {listing(table.columns)}. It needs year, banded and "
        'r1, r2, ... Give other names in [data], as columns = { banded = "ringed", r = "dead" }.'
    )


def _from_matrix(table: Table) -> tuple[Table, _Releases, list[str]]:
    slots = _recovery_slots(table)
    wide.check_slots(table, slots)
    limits.check_shape(table.name, len(table), len(slots))

    def is_whole(column: str) -> bool:
        return bool((table.try_numbers(column)[0] % 1 == 0).all())

    year_column = choose(table, "year", YEAR_NAMES, is_whole) or table.column(*YEAR_NAMES)
    banded_column = choose(table, "banded", BANDED_NAMES, is_whole, sure=0) or table.column(*BANDED_NAMES)
    table.account.add_roles({"year": year_column, "banded": banded_column, "recoveries": [s.column for s in slots]})
    labels, first = _release_years(table, year_column, slots)
    banded = table.counts(banded_column)
    recovered = np.zeros((len(table), len(slots)), np.int64)
    for at, slot in enumerate(slots):
        counts, early = table.counts(slot.column, missing=True), at < first
        problem = "is a recovery before its release. Correct it, or the year: the columns are years, and not ages."
        table.require(~(early & (counts > 0)), slot.column, problem)
        table.require(early | ~np.isnan(counts), slot.column, "stands where a count is needed. Write 0 for none.")
        recovered[:, at] = np.nan_to_num(counts)
    for row in np.flatnonzero(recovered.sum(1) > banded)[:1]:
        problem = f"there are more recoveries ({recovered[row].sum():,}) than releases ({banded[row]:,})."
        table.refuse(row, banded_column, f"{problem} Correct the counts.")
    limits.check_some(table.name, banded, "animals")
    kept = banded > 0
    others = table.others([year_column, banded_column, *(slot.column for slot in slots)])
    return (
        table.without(~kept, "with no animal banded"),
        _Releases(labels, first[kept], banded[kept], recovered[kept]),
        others,
    )


def _release_years(table: Table, column: str, slots: list[wide.Slot]) -> tuple[list[str], np.ndarray]:
    """The labels of the years, and each row's place among them. r1 is the first year of banding, if those are dates."""
    numbers = np.array([int(slot.visit if slot.visit.isdecimal() else slot.ending) for slot in slots])
    years = table.counts(column)
    earliest = int((table.whole or table).counts(column).min())
    if numbers[0] == 1 and earliest > max(numbers.max(), 1000):
        numbers = numbers + earliest - 1
    first = pd.Index(numbers).get_indexer(years)
    table.require(first >= 0, column, f"is not among the years of recovery, {listing(numbers)}. Correct it.")
    return [str(number) for number in numbers], first


def _from_live_dead(table: Table) -> tuple[Table, _Releases, list[str]]:
    table = expand_histories(table)
    slots = wide.response_slots(table)
    if not slots:
        raise InputError(
            f'{table.name} has no histories, though [data] says format = "live-dead". Name their column, as '
            'columns = { ch = "history" }. For a recovery matrix, remove format.'
        )
    if len(slots) % 2:
        raise InputError(
            f"{table.name} has histories of {len(slots)} characters, but live-dead pairs take two a year. "
            'Look for a lost leading zero. If these are live captures, use family = "cjs".'
        )
    wide.check_slots(table, slots)
    refuse_unnamed_freq(table)
    freq, freq_column = row_counts(table, least=0)
    table, freq = table.without(freq == 0, "with a count of 0"), freq[freq > 0]
    table.account.add_roles({"histories": [slot.column for slot in slots], "freq": freq_column})
    codes = np.column_stack([wide.try_codes(table, slot.column)[0] for slot in slots])
    for at, slot in enumerate(slots):
        table.require(np.isin(codes[:, at], (0, 1)), slot.column, "is not 0 or 1, as in a live-dead pair. Correct it.")
    live, dead = codes[:, ::2] > 0, codes[:, 1::2] > 0
    first = live.argmax(1)
    faults = {
        "has no release. Put a 1 first in the pair of the year of banding.": ~live.any(1),
        "has a recovery before its release. Correct it.": dead.any(1) & (dead.argmax(1) < first),
        "has more recoveries than releases: an animal dies once. Correct it.": dead.sum(1) > 1,
        'has a live recapture. Use family = "live_dead", or set it to 0.': live.sum(1) > 1,
    }
    for problem, is_wrong in faults.items():
        if is_wrong.any():
            table.refuse(int(is_wrong.argmax()), None, f"this history {problem}")

    # Animals of one year with the same covariates make one row of a matrix.
    others = table.others([freq_column, *(slot.column for slot in slots)])
    keys = np.column_stack([*(pd.factorize(table.covariate(column))[0] for column in others), first])
    _, examples, release = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    totals = np.zeros((len(examples), dead.shape[1] + 1), np.int64)
    np.add.at(totals, release.ravel(), np.column_stack([dead * freq[:, None], freq]))
    found = _Releases(wide.ordinals(dead.shape[1]), first[examples], totals[:, -1], totals[:, :-1])
    return table.take(examples), found, others


def _intervals(table: Table, source: Source, occasions: list[str]) -> list[float]:
    if isinstance(source.intervals, str):
        raise InputError(f'[data] intervals = "{source.intervals}" needs dates, and recoveries have none. List them.')
    given = as_list(source.intervals)
    if not given and len(set(np.diff(np.array(occasions, int)))) > 1:
        raise InputError(
            f"The years of {table.name} are not evenly spaced: {listing(occasions)}. Add the columns that are "
            "missing, or give the length of each period of recovery as intervals in [data]."
        )
    if given and len(given) != len(occasions):
        raise InputError(
            f"[data] intervals has {len(given)} values, but {table.name} has {len(occasions)} periods of recovery. "
            "Give the length of each, the last one too."
        )
    return [float(length) for length in given] or [1.0] * len(occasions)
