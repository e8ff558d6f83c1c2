"""Histories whose cells say more than "caught". They are turned into small numbers, and read as capture histories."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from jaxeco.data.formats.values import squash
from jaxeco.data.survey import Survey
from jaxeco.data.tables import columns as wide
from jaxeco.data.tables.companions import wide_columns
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError

DEAD_NAMES = ("fate", "dead", "died", "death", "mortality", "failed", "fail")
"""The columns in which a 1 means a death. In those of ALIVE_NAMES it means the opposite, and in the rest, either."""
ALIVE_NAMES = ("alive", "survived", "active", "success", "successful", "hatched", "fledged")
FATE_NAMES = (*DEAD_NAMES, "status", "outcome", "event", "state", "encounter", *ALIVE_NAMES)
DEAD_WORDS: tuple[str, ...] = (
    "dead",
    "died",
    "death",
    "mortality",
    "killed",
    "recovered",
    "found dead",
    "harvested",
    "shot",
    "failed",
)
DEAD_WORDS += ("fail", "failure", "unsuccessful", "depredated", "predated", "destroyed", "abandoned", "flooded")
ENDED_WORDS = ("hatched", "hatch", "fledged", "success", "successful", "censored", "censor")
ALIVE_WORDS = ("alive", "live", "seen", "caught", "recaptured", "resighted", "survived", "active", *ENDED_WORDS)


def with_codes(table: Table, codes: Mapping[str, np.ndarray], old: Sequence[str] = ()) -> Table:
    """The table with these columns of numbers as its captures, in the place of the `old` ones."""
    rest = table.cells.drop(columns=[name for name in (*old, *codes) if name in table.cells])
    cells = pd.concat([pd.DataFrame({name: np.asarray(each, float) for name, each in codes.items()}), rest], axis=1)
    roles = {role: name for role, name in table.roles.items() if role not in (*wide.RESPONSE_ROLES, "state", "fate")}
    levels = {name: each for name, each in table.levels.items() if name not in codes}
    response = list(codes) if len(codes) > 1 else next(iter(codes))
    facts = table.facts | {"text": len(codes) > 1}
    return replace(table, cells=cells, roles=roles | {"y": response}, levels=levels, facts=facts)


def deaths(table: Table) -> tuple[np.ndarray, str]:
    """Whether each row tells of a death or a failure, from words or from 0 and 1, and the column that says so."""
    column = table.column(*FATE_NAMES)
    numbers, gaps = wide.try_codes(table, column)
    table.require(~gaps, column, "stands where a fate is needed. Fill it in, or remove the row.")
    if np.isnan(numbers).any():
        dead, alive = (says(table, column, words) for words in (DEAD_WORDS, ALIVE_WORDS))
        mend = "Write alive, censored or hatched, or else dead or failed."
        table.require(dead | alive, column, f"is not a fate that jaxeco knows. {mend}")
        return dead, column
    table.require(np.isin(numbers, (0, 1)), column, "is not 0 or 1. Write 1 for a death or a failure, and 0 otherwise.")
    if squash(column) not in map(squash, (*DEAD_NAMES, *ALIVE_NAMES)) and "fate" not in table.roles:
        raise InputError(
            f"{table.name}: a 1 in column {column} could mean dead or alive. If it means dead, say so in [data], as "
            f'columns = {{ fate = "{column}" }}. If it means alive, rename the column alive.'
        )
    is_of_life = squash(column) in ALIVE_NAMES
    table.account.note(f"A 1 in column {column} was read as {'alive' if is_of_life else 'dead or failed'}.")
    return numbers == (not is_of_life), column


def says(table: Table, column: str, words: Sequence[str]) -> np.ndarray:
    codes, labels = pd.factorize(table.labels(column))
    return np.isin([squash(label) for label in labels], [*map(squash, words)])[codes]


def refuse_histories(survey: Survey, faults: Mapping[str, np.ndarray]) -> None:
    """Each problem completes "the history of animal 3"."""
    for problem, is_wrong in faults.items():
        if is_wrong.any():
            _refuse(survey, int(is_wrong.argmax()), problem)


def _refuse(survey: Survey, row: int, problem: str) -> NoReturn:
    line = "" if survey.lines is None else f", row {survey.lines[row]}"
    raise InputError(f"{survey.name}{line}: the history of animal {survey.coords['animal'][row]} {problem}")


def covariate_columns(survey: Survey, labels: Sequence[str]) -> dict[str, Any]:
    """The units' own covariates as columns of a wide table. `labels` are those of the occasions."""
    units, columns = next(iter(survey.coords)), dict[str, Any]()
    for name, variable in survey.covariates.items():
        if variable.dims == (units,):
            columns[name] = variable.values
        elif variable.dims == (units, "occasion"):
            columns |= wide_columns(name, labels, variable.values)
    return columns
