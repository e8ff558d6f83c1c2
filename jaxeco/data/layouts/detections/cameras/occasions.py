"""Records and deployments as visits. A site's occasions run from the midnight before its first camera was set."""

from dataclasses import replace
from math import prod
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxeco.data import limits
from jaxeco.data.layouts.detections.cameras import records as photographs
from jaxeco.data.layouts.detections.cameras.deployments import Deployments, Spans, covering, merged, read_deployments
from jaxeco.data.layouts.detections.cameras.moments import read_moments
from jaxeco.data.layouts.detections.visits import Visits, chosen_positions
from jaxeco.data.source import Source, as_list
from jaxeco.data.tables.columns import ordered_codes, ordinals, unit_labels
from jaxeco.data.tables.files import main_table, match_labels, side_table
from jaxeco.data.tables.roles import candidates, codes_of, determines
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError, choices

ROLES = ("site", "species", "season", "timestamp", "event", "start", "end")
SECOND = 1 / 86400
LONGEST_SEASON = 400


class Occasions(NamedTuple):
    """The arrays are on (site, species, season, visit). The rows of `grid` are those of `deployments`."""

    records: Table
    deployments: Table
    grid: Visits
    events: np.ndarray
    effort: np.ndarray
    first_day: np.ndarray


def camera_occasions(source: Source) -> Occasions:
    if source.occasion_days is None:
        raise InputError("Camera records need the length of an occasion. Set it in [data], as occasion_days = 7.")
    records, every, table = _tables(source)
    record_key, key = photographs.join_keys(records, every)
    site_columns, site, sites = _sites(table, key)
    period = table.find("season", "session")
    season, seasons = ordered_codes(table, period)[:2] if period else (np.zeros(len(table), np.intp), None)
    if source.seasons is not None:
        if seasons is None:
            raise InputError(f"[data] seasons has none to choose from. Add a column named season to {table.name}.")
        table = table.take(np.isin(season, chosen_positions(as_list(source.seasons), seasons, "seasons", table)))
        (site_columns, site, sites), (season, seasons, _) = _sites(table, key), ordered_codes(table, period or "")
    if period in site_columns:
        season, seasons = np.zeros_like(season), None
    times, shape = read_deployments(table), (len(sites), len(seasons or "1"))
    unit = np.ravel_multi_index((site, season), shape)
    origin = np.full(prod(shape), np.nan)
    np.fmin.at(origin, unit, np.floor(times.out.start))
    effort, rows = _effort(table, merged(times.working, unit), unit, origin, source.occasion_days)

    species, names, species_column = photographs.of_species(records, source)
    own_keep = [name for name in source.keep if records.named(name) and not every.named(name)]
    photographs.check_keep(records, own_keep, record_key, species_column)
    cells = len(names or "1") * effort.size
    limits.check_size(records.name, cells, limits.CELLS, "cells (sites by species by seasons by occasions)")
    kept, row, moment = _placed(records, record_key, species, every, table, key, times)
    visit = np.floor((moment - origin[unit[row]]) / source.occasion_days + 1e-9).astype(np.intp)
    has_effort = (visit < effort.shape[1]) & (effort[unit[row], np.minimum(visit, effort.shape[1] - 1)] > 0)
    _leave_out_doubtful(records, kept[~has_effort], "in occasions when the camera never worked", table)
    at = np.ravel_multi_index(
        [own[has_effort] for own in (site[row], species[kept], season[row], visit)],
        (shape[0], len(names or "1"), shape[1], effort.shape[1]),
    )
    events = np.bincount(at, minlength=cells).reshape(shape[0], -1, shape[1], effort.shape[1])

    if (longest := (effort.shape[1] - 1) * source.occasion_days) > LONGEST_SEASON and 2 * (effort[unit] > 0).mean() > 1:
        records.account.warn(
            "long_season",
            f"Sites were watched for up to {longest:,.0f} days in one season, and the model takes them to be unchanged "
            f"throughout. Add a column named season to {table.name}, and choose one or fit dynamic_occupancy.",
        )
    records.account.add_roles({"species": species_column})
    _describe(table, records, key, site_columns, period, times, len(table) > len(set(unit)), source.occasion_days)
    used = [
        *times.columns,
        *site_columns[: len(site_columns) == 1],
        *filter(None, map(table.named, ("effort", "date"))),
    ]
    used += [period] if period and seasons and period == table.named("season") else []
    first_day = origin[:, None] + source.occasion_days * np.arange(effort.shape[1])
    rows, effort, first_day = (own.reshape(shape[0], 1, shape[1], -1) for own in (rows, effort, first_day))
    grid = Visits(sites, names, seasons, ordinals(effort.shape[-1]), rows, np.zeros((1, 1), np.intp), [], [], used)
    table = replace(table, roles={"site": site_columns if site_columns[1:] else site_columns[0]})
    return Occasions(records, table, grid, events, effort, first_day)


def _tables(source: Source) -> tuple[Table, Table, Table]:
    """The records, all the deployments, and those of them that `keep` chooses."""
    every = side_table(source, "deployments")
    beside = [every, *([] if source.sites is None else [side_table(source, "sites")])]
    theirs = {name: value for name, value in source.keep.items() if any(own.named(name) for own in beside)}
    records = main_table(replace(source, keep={name: own for name, own in source.keep.items() if name not in theirs}))
    records.check_roles(ROLES)
    for role, names in source.columns.items():
        for name in (name for name in as_list(names) if not (records.named(name) or every.named(name))):
            raise InputError(
                f"[data] columns: neither {records.name} nor {every.name} has the column {name!r} for {role}. "
                + choices(name, [*records.columns, *every.columns])
            )
    table = main_table(replace(source, file=source.deployments, keep=theirs)) if theirs else every
    roles = {role: name for role, name in records.roles.items() if all(map(every.named, as_list(name)))}
    return records, every, replace(table, name=every.name, roles=roles, account=records.account)


def _sites(table: Table, key: str) -> tuple[list[str], np.ndarray, list[str]]:
    """The columns that name a site, each row's site, and their names. Deployments at one place are one site."""
    if "site" in table.roles:
        columns = [table.own(table.named(name) or name) for name in as_list(table.roles["site"])]
    else:
        own, places = codes_of(table, key), candidates(table, photographs.LOCATION_NAMES)
        is_deployment = "deployment" in key.casefold()
        codes = [(column, codes_of(table, column)) for column in places if is_deployment]
        whole = [(column, each) for column, each in codes if each.min() >= 0][:1]
        columns = [column for column, each in whole if not determines(each, own)] or [key]
    labels = unit_labels(replace(table, roles={"site": columns}), "site", (), exact=False)[0]
    assert labels is not None
    site, sites = pd.factorize(labels)
    return columns, site, list(sites)


def _effort(table: Table, working: Spans, unit: np.ndarray, origin: np.ndarray, days: float) -> tuple[np.ndarray, ...]:
    """The days worked [unit, occasion], and the deployment that worked most of each, or the unit's only one."""
    if not len(working.row):
        raise InputError(f"{table.name}: no camera ever worked. Look at the dates of the deployments and problems.")
    start, end = ((own - origin[unit[working.row]]) / days for own in (working.start, working.end))
    first, count = np.floor(start), np.ceil(end - 1e-9) - np.floor(start)
    if (visits := int((first + count).max())) > limits.COLUMNS or visits * len(origin) > limits.CELLS:
        problem = f"this site would have {visits:,} occasions, which is too many. Correct its dates, or raise"
        table.refuse(int(working.row[end.argmax()]), None, f"{problem} occasion_days.")
    span = np.repeat(np.arange(len(count)), count.astype(np.intp))
    visit = (first[span] + np.arange(len(span)) - (np.cumsum(count) - count)[span]).astype(np.intp)
    worked = days * (np.minimum(end[span], visit + 1) - np.maximum(start[span], visit))
    cell = unit[working.row[span]] * visits + visit
    effort = np.bincount(cell, worked, len(origin) * visits).reshape(-1, visits).round(7)
    rows = np.full((len(origin), visits if len(set(unit)) < len(unit) else 1), -1, np.int32)
    rows[unit] = np.arange(len(unit))[:, None]
    if rows.shape[1] > 1:
        order = np.argsort(worked, kind="stable")
        rows.flat[cell[order]] = working.row[span[order]]
    return effort, rows


def _placed(
    records: Table, record_key: str, species: np.ndarray, every: Table, table: Table, key: str, times: Deployments
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The records that count, as positions, with the deployment and the local time of each."""
    keys, labels = pd.factorize(table.labels(key))
    codes, written = pd.factorize(records.labels(record_key, missing=True))
    written, known = np.asarray(written, object), pd.unique(every.labels(key))
    is_known = np.append(match_labels(written, known) >= 0, False)[codes] | (species < 0)
    if not is_known.all():
        mend = choices(records.raw(record_key)[np.argmin(is_known)], known[:2000])
        records.require(is_known, record_key, f"has no deployment in {every.name}. Add one, or correct it. {mend}")
    camera = np.append(match_labels(written, np.asarray(labels, object)), -1)[codes]
    again, event_column = photographs.repeats(records, codes, species)
    records.account.leave_out(records.lines[(species >= 0) & again], "that tell of an event again")
    kept = np.flatnonzero((species >= 0) & ~again)

    column = photographs.time_column(records)
    stamped = replace(records, cells=records.cells[[column]], roles={}).take(kept)
    (moments,) = read_moments(stamped, [column])
    stamped.require(~np.isnan(moments.clock), column, "stands where a date is needed. Fill it in, or remove the row.")
    records.account.add_roles({"site": record_key, "timestamp": column, "event": event_column})
    offset = np.full(len(labels) + 1, np.nan)
    offset[keys[::-1]] = times.offset[::-1]
    moment = moments.local(offset[camera[kept]])
    if np.isnan(times.offset).all() and (moments.offset == 0).any():
        records.account.warn(
            "time_zone",
            f"{records.name} has times in UTC, and {table.name} gives no offset from it, so days were cut at midnight "
            "UTC. If the cameras' dates are local, write them with their offset, as 2024-05-31T09:00+02:00.",
        )
    # A record with a date alone may have been taken at any time on it.
    early, late = moment - SECOND * np.where(moments.timed, 1, -1), moment + np.where(moments.timed, SECOND, 1 - SECOND)
    row = covering(times.out, keys, camera[kept], early, late)
    is_chosen = np.ones(len(kept), bool)
    if len(table) < len(every):
        spare = replace(every, roles=table.roles)
        others = match_labels(written, known)[codes[kept]], early, late
        is_chosen = (row >= 0) | (covering(read_deployments(spare).out, codes_of(every, key), *others) < 0)
        is_chosen &= camera[kept] >= 0
        records.account.leave_out(records.lines[kept[~is_chosen]], "of deployments that were not chosen")
    outside = kept[is_chosen & (row < 0)]
    if 2 * len(outside) > max(is_chosen.sum(), 2):
        raise InputError(
            f"{records.name}: {len(outside):,} of {is_chosen.sum():,} records ({records.places(outside)}) fall outside "
            f"the dates of their cameras in {table.name}. Look at the years, and at the order of day and month, which "
            'dates = "day-first" or "month-first" in [data] sets. Remove the records of other periods.'
        )
    _leave_out_doubtful(records, outside, "outside the dates of their deployment", table)
    row, moment, kept = row[row >= 0], moment[row >= 0], kept[row >= 0]
    return kept, row, np.maximum(moment, np.floor(times.out.start[row]))


def _leave_out_doubtful(records: Table, rows: np.ndarray, reason: str, table: Table) -> None:
    records.account.leave_out(records.lines[rows], reason)
    if len(rows):
        records.account.warn(
            "records_left_out",
            f"{records.name}: {len(rows):,} of the records were left out, being {reason} ({records.places(rows)}). "
            f"Correct the camera's clock, or the dates in {table.name}.",
        )


def _describe(
    table: Table,
    records: Table,
    key: str,
    site: list[str],
    period: str | None,
    times: Deployments,
    shared: bool,
    days: float,
) -> None:
    account, dated = records.account, times.columns
    account.note(
        f"{len(table):,} deployments in {table.name}: joined by {key}, site = {' + '.join(site)}"
        + (f", season = {period}" if period else "")
        + f", dates = {', '.join(dated) if len(dated) < 7 else f'{dated[0]} to {dated[-1]}'}."
    )
    account.note(
        f"Occasions are {days:g} days from each site's first midnight. The formula for p may use effort and date."
    )
    if shared:
        account.note("Deployments that share a site were merged, and a day on which two of them worked counts once.")
    if (column := table.named("timestamp issues")) and (faulty := table.try_numbers(column)[0] == 1).any():
        account.warn(
            "timestamp_issues",
            f"{table.name} marks clocks as faulty ({table.places(faulty)}), so their records may be in the wrong "
            f"occasions. Correct the times, or leave them out with keep = {{ {column} = false }} in [data].",
        )
