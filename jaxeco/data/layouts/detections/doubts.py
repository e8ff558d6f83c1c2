"""Signs, in the response and in the columns that took no role, that a survey is not what it was read as."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxeco.data.formats.values import fold, squash
from jaxeco.data.layouts.detections.visits import RECORDS_MEND, Visits
from jaxeco.data.survey import Survey
from jaxeco.data.tables import columns as wide
from jaxeco.data.tables.roles import candidates
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError, listing

FEWEST_WITHOUT_A_ZERO = 8
BLANK_SITES_EXPECTED = 9
"""Were this many sites expected to have no detection, none would have by chance about once in 8,000 surveys."""
LONGEST_BREAK = 240
_NUMBERS_OF_SITES = ("count", "n", "number", "sites", "n sites", "frequency", "number of sites")
_EFFORT = ("effort", "trapnights", "cameradays", "trapdays", "nights", "daysactive")


def check_response(table: Table, grid: Visits, codes: np.ndarray) -> None:
    """Refuse or doubt a response with too few zeros to be a record of every visit."""
    made, account = codes >= 0, table.account
    if not made.any():
        raise InputError(f"{table.name} records no visit: every detection is missing. Write 0 where none was made.")
    wide.check_zeros(table, codes, [column for columns in grid.responses for column in columns])
    ones = int((codes == 1).sum())
    if not (codes == 0).any() and ones >= max(FEWEST_WITHOUT_A_ZERO, made.sum() / 2):
        cause = f"{table.name} has no visit on which nothing was found, so it looks like a list of detections alone."
        if not grid.endings and np.ptp(made.sum((1, 2, 3))):
            raise InputError(f"{cause} {RECORDS_MEND}")
        account.warn("no_zeros", f"{cause} Detection will seem certain. {RECORDS_MEND}")
    elif codes.shape[1:3] == (1, 1) and not (codes.max((1, 2, 3)) == 0).any():
        visits = made.sum((1, 2, 3))
        if ((1 - (codes > 0).sum() / made.sum()) ** visits[visits > 0]).sum() > BLANK_SITES_EXPECTED:
            account.warn(
                "no_blank_sites",
                f"Every site of {table.name} has a detection, though visits missed too often for that to be "
                'chance. Add the sites where nothing was found. If the rows are animals, use family = "closed".',
            )
    if (uneven := (grid.rows < 0) & (grid.rows >= 0).any(axis=1, keepdims=True)).any():
        site, kind, season, visit = np.argwhere(uneven)[0]
        table.refuse(
            int(grid.rows[site, :, season, visit].max()),
            None,
            f"there is no row like this for {(grid.species or [])[kind]} at site {grid.sites[site]}. "
            "Add one, with 0 if it was not detected or NA if it was not looked for.",
        )


def check_spare_columns(table: Table, grid: Visits, codes: np.ndarray) -> None:
    spare = replace(table, cells=table.cells[table.others(grid.used)], roles={})
    if not wide.response_setting(table) and not grid.species:
        _other_responses(spare, grid, table)
    histories = codes.reshape(len(codes), -1)
    for column in (
        candidates(spare, _NUMBERS_OF_SITES) if grid.endings and 4 <= len(table) == len(codes) <= 4096 else ()
    ):
        numbers = spare.try_numbers(column)[0]
        is_tally = len(np.unique(histories, axis=0)) == len(codes) and numbers.max() > 1
        if is_tally and (numbers % 1 == 0).all() and len(set(numbers)) < len(numbers) + (numbers.max() > len(numbers)):
            table.account.warn(
                "unused_frequencies",
                f"No two rows of {table.name} have one history, and {column} looks like the number of sites with each. "
                f'Each row was taken as one site. If it is more, set columns = {{ freq = "{column}" }} in [data].',
            )
    if complete := spare.named("all species reported"):
        is_partial = np.append(spare.try_numbers(complete)[0] == 0, False)[grid.rows]
        rows = np.broadcast_to(grid.rows, codes.shape)[is_partial & (codes == 0)]
        if len(rows):
            table.account.warn(
                "incomplete_checklists",
                f"{table.name} has checklists that did not report all species ({table.places(rows)}), so their zeros "
                f"are no sign of absence. Leave them out with keep = {{ {complete} = true }} in [data].",
            )


def _other_responses(spare: Table, grid: Visits, table: Table) -> None:
    """Another column, or set, whose name says that it is the response, and whose cells say otherwise."""
    taken = grid.responses[0]
    names: tuple[str, ...] = (*wide.RESPONSE_NAMES, "presence", "present", "seen")
    if grid.endings:
        stem = next(iter(wide.stems(table, taken)), "y")
        names = () if fold(stem) == "y" else (*names, "count")
        sets = {name: [slot.column for slot in slots] for name, slots in wide.stems(spare).items()}
    else:
        stem, sets = taken[0], {column: [column] for column in spare.columns}
        names = () if fold(stem) == "y" else names
    for name, columns in sets.items():
        if fold(name) in names and len(columns) == len(taken):
            ours, theirs = (np.stack([wide.try_codes(table, c)[0] for c in own]) for own in (taken, columns))
            if (theirs == 0).any() and ((ours > 0) != (theirs > 0)).any():
                table.account.warn(
                    "ambiguous_column",
                    f"In {table.name}, both {stem} and {name} could be the detections, and {stem} was taken. "
                    f'Say which in [data], as columns = {{ y = "{stem}" }} or columns = {{ y = "{name}" }}.',
                )


def check_visits(survey: Survey) -> None:
    """Doubt visits with no effort, and a season that spans years."""
    surveyed = survey.observed["surveyed"]
    if (alone := surveyed.size // surveyed.shape[0]) < 2:
        return
    for name, variable in survey.covariates.items():
        is_date = name in survey.facts.get("dates", [])
        if "visit" not in variable.dims or variable.dtype == object or not (is_date or squash(name) in _EFFORT):
            continue
        values = np.where(surveyed.values, variable.set_dims(dict(surveyed.sizes)).values, np.nan)
        if is_date:
            breaks = np.diff(np.sort(values), axis=-1).reshape(len(values), -1) > LONGEST_BREAK
            sites = np.array(survey.coords["site"])[breaks.any(1)]
            if len(sites) > len(values) / 10 and np.nanmin(values) > 24:
                survey.account.warn(
                    "visits_years_apart",
                    f"By {name}, visits of one season are more than {LONGEST_BREAK} days apart at site "
                    f"{listing(sites, 5)}. The model takes a site to be unchanged between them. Give {survey.name} a "
                    'column named season, and choose one or stack them with columns = { site = ["site", "season"] }.',
                )
        else:
            response = survey.observed["y" if "y" in survey.observed else "detected"].values
            idle = values == 0
            if (
                idle.any()
                and np.nanmin(values) == 0
                and not response[idle].any()
                and len(pd.unique(values.ravel())) > 3
            ):
                sites = np.array(survey.coords["site"])[idle.reshape(-1, alone).any(1)]
                survey.account.warn(
                    "no_effort",
                    f"{survey.name} has {idle.sum():,} visits with {name} = 0, at site {listing(sites, 5)}, that "
                    "count as searches which found nothing. Write NA for a visit that was not made.",
                )
