"""The table of camera records: which camera took each, when, and of what."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxeco.data.formats.values import fold
from jaxeco.data.layouts.detections.cameras.moments import dated_columns
from jaxeco.data.source import Source, as_list
from jaxeco.data.tables.files import SITE_NAMES, match_labels
from jaxeco.data.tables.roles import candidates, choose, codes_of, determines, holds_clock_times
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError, choices, listing

LOCATION_NAMES = (
    "deployment location id",
    "location id",
    "location name",
    "placename",
    "station",
    "site",
    "site id",
    "site name",
    "location",
)
_KEYS = (
    "deployment id",
    "deployment",
    *LOCATION_NAMES,
    "station id",
    "camera",
    "camera id",
    "camera name",
    *SITE_NAMES,
)
_TIMES = ("event start", "timestamp", "date time original", "date time", "start time", "date", "time")
_SPECIES = ("scientific name", "species", "common name", "species name", "taxon", "spp", "vernacular name")
_EVENTS = ("event id", "sequence id")
_NO_SPECIES = ("blank", "empty", "nothing", "none", "no animal", "unknown", "unidentified", "unclassified", "setup")


def join_keys(records: Table, deployments: Table) -> tuple[str, str]:
    """The column of each table that names the camera: the first pair that matches most records."""
    both = [own.named("deployment id") for own in (records, deployments)]
    if both[0] and both[1]:
        return both[0], both[1]
    given = as_list(records.roles.get("site"))[:1]
    names = [
        [*filter(None, map(own.named, given))] or list(dict.fromkeys(filter(None, map(own.named, _KEYS))))
        for own in (records, deployments)
    ]
    for own, found in zip((records, deployments), names, strict=True):
        if not found:
            own.column("site")

    def share(pair: tuple[str, str]) -> float:
        ours, theirs = records.distinct(records.raw(pair[0]))[1], deployments.distinct(deployments.raw(pair[1]))[1]
        return round(float(np.mean(match_labels(ours[:1000], theirs) >= 0)), 1) if len(ours) else 0

    return max(((ours, theirs) for ours in names[0] for theirs in names[1]), key=share)


def time_column(records: Table) -> str:
    """The first fitting name, since a table often gives the time in several ways."""
    names = () if "timestamp" in records.roles else (*_TIMES, *dated_columns(records, "date|time"))
    sample = records.take(np.arange(min(len(records), 200)))
    found = (column for column in candidates(records, names) if not holds_clock_times(sample, column))
    return next(found, None) or records.column("timestamp")


def of_species(records: Table, source: Source) -> tuple[np.ndarray, list[str] | None, str | None]:
    """Each record's species, or -1 if it is left out, with their names and the column that gives them."""
    wanted, left = as_list(source.species), np.zeros(len(records), bool)

    def leave_out(rows: np.ndarray, reason: str) -> None:
        records.account.leave_out(records.lines[rows & ~left], reason)
        left[rows] = True

    records = _with_genus(records)

    def holds_wanted(column: str) -> bool:
        return bool((match_labels(np.array(wanted, object), records.distinct(records.raw(column))[1]) >= 0).all())

    column = choose(records, "species", _SPECIES, holds_wanted, len(_SPECIES))
    if column is None and wanted:
        records.column("species")
    codes, names = np.zeros(len(records), np.intp), None
    if column:
        codes, found = pd.factorize(records.labels(column, missing=True))
        leave_out(codes < 0, "that name no species")
        if wanted:
            chosen = match_labels(np.array(wanted, object), np.asarray(found, object))
            for name in np.array(wanted, object)[chosen < 0]:
                raise InputError(f"[data] species: {name!r} is not in {records.name}. {choices(name, found)}")
            if len(set(chosen)) < len(chosen):
                raise InputError(f"[data] species names one species twice: {listing(wanted)}. List each once.")
            leave_out(~np.isin(codes, chosen), "of other species")
        else:
            leave_out(
                np.isin(codes, [at for at, name in enumerate(found) if fold(name) in _NO_SPECIES]), "of no animal"
            )
            if kind := records.named("observation type"):
                leave_out(~_is(records, kind, "animal"), "of no animal")
            chosen = np.array(sorted(np.unique(codes[~left]), key=lambda at: fold(found[at])), np.intp)
        place = np.full(len(found) + 1, -1)
        place[chosen] = np.arange(len(chosen))
        codes, names = place[codes], [str(found[at]) for at in chosen]
    if count := records.named("count"):
        leave_out(records.try_numbers(count)[0] == 0, f"with {count} = 0")
    if left.all():
        raise InputError(f"{records.name} has no record of an animal that is asked for. Look at species in [data].")
    return np.where(left, -1, codes), names, column


def _with_genus(records: Table) -> Table:
    """Wildlife Insights gives the epithet alone as species, and lynx, elk and crane are all canadensis."""
    genus, species = records.named("genus"), records.named("species")
    if genus is None or species is None:
        return records
    (first, genera), (second, epithets) = (records.distinct(records.raw(column)) for column in (genus, species))
    if any(" " in str(epithet).strip() for epithet in epithets):
        return records
    pairs, distinct = pd.factorize(np.where((first < 0) | (second < 0), -1, first * len(epithets) + second))
    names = [None if at < 0 else f"{genera[at // len(epithets)]} {epithets[at % len(epithets)]}" for at in distinct]
    records.account.note(f"A species is named by {genus} and {species} together.")
    return replace(
        records, cells=records.cells.assign(**{species: pd.Series(np.array(names, object)[pairs], dtype=object)})
    )


def repeats(records: Table, key: np.ndarray, species: np.ndarray) -> tuple[np.ndarray, str | None]:
    """The rows that tell of an event again, and the column of events. A row for an event overrules those for its
    pictures, which a classifier may have labelled otherwise."""
    column = next(iter(candidates(records, _EVENTS)), None) if "event" not in records.roles else records.find("event")
    event = records.distinct(records.raw(column))[0] if column else np.full(len(records), -1)
    again = np.zeros(len(records), bool)
    if level := records.named("observation level"):
        is_event = _is(records, level, "event")
        own = key.astype(np.int64) * (len(records) + 1) + event + 1
        # A picture with no event of its own belongs to one, if its deployment was classified by events.
        again = ~is_event & np.where(event >= 0, np.isin(own, own[is_event]), np.isin(key, key[is_event]))
    counted = np.flatnonzero(~again & (event >= 0))
    again[counted] = pd.DataFrame({0: key[counted], 1: event[counted], 2: species[counted]}).duplicated()
    return again, column


def check_keep(records: Table, names: list[str], key: str, column: str | None) -> None:
    """Choosing records by their camera or their period would leave the effort of the rest in, as if it saw nothing."""
    whole = records.whole or records
    for name in names if len(whole) > len(records) else ():
        if (own := whole.column(name)) == column:
            continue
        is_period = any(word in fold(own) for word in ("year", "season", "session", "month", "date", "period"))
        cameras = codes_of(whole, key)
        if is_period or (len(whole) > 2 * (cameras.max() + 1) and determines(cameras, codes_of(whole, own))):
            raise InputError(
                f"[data] keep chooses records of {records.name} by {own}, which the deployments lack. The effort "
                f"behind the other records would count as if it had detected nothing. Add {own} to the deployments, "
                "or give only the deployments and dates that you want."
            )


def _is(records: Table, column: str, word: str) -> np.ndarray:
    codes, values = records.distinct(records.raw(column))
    return np.array([*(fold(value) == word for value in values), False])[codes]
