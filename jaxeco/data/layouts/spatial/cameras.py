"""Camera records of known individuals, with their deployments, on one calendar of occasions for each session."""

import numpy as np
import pandas as pd

from jaxeco.data import limits
from jaxeco.data.layouts.detections.cameras import records as photographs
from jaxeco.data.layouts.detections.cameras.deployments import covering, merged, read_deployments
from jaxeco.data.layouts.detections.cameras.moments import read_moments
from jaxeco.data.layouts.spatial.detectors import Detectors
from jaxeco.data.layouts.spatial.places import read_places
from jaxeco.data.source import Source
from jaxeco.data.tables.files import positions, side_table
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError

SECOND = 1 / 86400


def camera_captures(records: Table, source: Source) -> tuple[Detectors, np.ndarray, np.ndarray, list[str]]:
    """The detectors, each record's row among them and its occasion, and the columns that this used.

    Deployments at one place are one detector, whose usage is the share of each occasion that a camera worked there.
    """
    if (days := source.occasion_days) is None:
        raise InputError("Camera records need the length of an occasion. Set it in [data], as occasion_days = 1.")
    table = side_table(source, "deployments").with_roles(source.columns)
    record_key, key = photographs.join_keys(records, table)
    times, places, period = read_deployments(table), read_places(table), table.find("session", "season")
    session = table.labels(period) if period else np.full(len(table), "1", object)
    unit = (
        pd.DataFrame(places.values).assign(session=session).groupby([0, 1, "session"], sort=False).ngroup().to_numpy()
    )
    origin = pd.Series(np.floor(times.out.start)).groupby(session).transform("min").to_numpy()
    working = merged(times.working, unit)
    start, end = ((own - origin[working.row]) / days for own in (working.start, working.end))
    count = int(np.ceil(end.max(initial=1) - 1e-9))
    limits.check_size(table.name, count * len(start), limits.CELLS, "cells (deployments by occasions)")
    usage, edges = np.zeros((unit.max() + 1, count)), np.arange(count)
    np.add.at(usage, unit[working.row], np.clip(end[:, None] - edges, 0, 1) - np.clip(start[:, None] - edges, 0, 1))

    keys, labels = pd.factorize(table.labels(key))
    camera = positions(records, record_key, list(labels), f"has no deployment in {table.name}.", exact=False)
    column = photographs.time_column(records)
    (moments,) = read_moments(records, [column])
    records.require(~np.isnan(moments.clock), column, "stands where a date is needed. Fill it in, or remove the row.")
    moment = moments.local(times.offset[np.unique(keys, return_index=True)[1]][camera])
    row = covering(times.out, keys, camera, moment - SECOND, moment + np.where(moments.timed, SECOND, 1 - SECOND))
    records.require(row >= 0, column, f"is outside the dates of its camera in {table.name}. Correct one or the other.")
    occasion = np.clip(np.floor((moment - origin[row]) / days + 1e-9), 0, count - 1).astype(int)
    records.account.note(f"Occasions are {days:g} days from the first midnight. {table.name} gives each one's usage.")

    first = np.unique(unit, return_index=True)[1]
    names = table.labels(key)[first]
    names = np.where(
        pd.DataFrame({"a": names, "b": session[first]}).duplicated(), names + "#" + first.astype(str), names
    )
    used = [key, *places.columns, *times.columns, *filter(None, [period])]
    places = places._replace(values=places.values[first])
    found = Detectors(table.take(first), names, places, session[first] if period else None, usage.round(7), used)
    return found, unit[row], occasion, [record_key, column]
