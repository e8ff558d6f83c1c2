"""The m-array of multistate histories, and the tests of fit of Pradel, Wintrebert and Gimenez (2003, Biometrics 59).

They test the JMV model, in which survival, movement and detection vary freely with time and state. Sparse tables are
pooled as U-CARE pools them (Choquet and others 2009): the sparsest cell's row or column joins the next smallest.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.data.layouts.histories.m_array import LEAST_EXPECTED, common_occasions, pooled_independence, summed_tests
from jaxeco.data.survey import Survey

TESTS = {
    "3G.SR": "new and old animals are seen again equally often (no transients)",
    "WBWA": "where an animal was before does not tell where it goes next (no memory)",
    "3G.SM": "nor does its past tell whether or when it is next seen",
    "M.ITEC": "a capture does not change the chance of the next (no trap dependence)",
    "M.LTEC": "nor does it change the later wait",
    "total": "the multistate model that varies freely with time fits",
}
MOST_CELLS = 20_000_000
MOST_STEPS, SETTLED = 5000, 1e-9

Result = tuple[float, int]


def state_tables(survey: Survey, groups: Sequence[str], group: np.ndarray) -> dict[str, pd.DataFrame]:
    """The tables of each group. Sightings of unknown state allow none, and gaps that differ in a group, no tests."""
    observed, occasions = survey.arrays(), np.array(survey.coords["occasion"])
    states = survey.coords["state"][: survey.facts["seen_states"]]
    if observed["captures"].max() > len(states) or len(occasions) ** 2 * len(states) ** 3 > MOST_CELLS:
        return {}
    arrays, components = [], list[dict[str, Any]]()
    for number, name in enumerate(groups):
        captures, freq, lost = (observed[key][group == number] for key in ("captures", "freq", "lost"))
        again, never = (each.sum(2)[:-1] for each in _releases(captures, freq, lost, len(states)))
        cells = again[:, :, 1:].reshape(never.size, -1)
        array = pd.MultiIndex.from_product([[name], occasions[:-1], states], names=["group", "occasion", "state"])
        columns = {"released": cells.sum(1) + never.ravel()}
        columns |= dict(zip([f"{at} in {state}" for at in occasions[1:] for state in states], cells.T, strict=True))
        arrays.append(pd.DataFrame(columns | {"never": never.ravel()}, array).reset_index())
        if (held := common_occasions(observed, group == number)) is not None:
            for test, at, state, (chi_square, df) in _components(
                *_releases(captures[:, held], freq, lost, len(states))
            ):
                place = {"occasion": occasions[held[at]], "state": "all" if state is None else states[state]}
                components.append({"group": name, "test": test, **place, "chi_square": chi_square, "df": df})
    tables = {"m_array": pd.concat(arrays, ignore_index=True)}
    return tables | (summed_tests(pd.DataFrame(components), TESTS) if components else {})


def _releases(captures: np.ndarray, freq: np.ndarray, lost: np.ndarray, states: int) -> tuple[np.ndarray, np.ndarray]:
    """Counts on [occasion, state, state before or none, next occasion, next state], and those never seen again."""
    animal, time = np.nonzero(captures)
    code, occasions = captures[animal, time].astype(int), captures.shape[1]
    is_last, before = np.diff(animal, append=-1) != 0, np.roll(code, 1) * (np.diff(animal, prepend=-1) == 0)
    never = np.zeros((occasions, states, states + 1), np.int64)
    again = np.zeros((*never.shape, occasions, states), np.int64)
    np.add.at(again, (time, code - 1, before, np.roll(time, -1), np.roll(code, -1) - 1), freq[animal] * ~is_last)
    np.add.at(never, (time, code - 1, before), freq[animal] * (is_last & ~lost[animal]))
    return again, never


def _components(again: np.ndarray, never: np.ndarray) -> Iterator[tuple[str, int, int | None, Result]]:
    occasions, states = never.shape[:2]
    m = again.sum(2)
    for at in range(1, occasions - 1):
        for state in range(states):
            later = again[at, state, :, at + 1 :]
            whether = np.stack([later.sum((1, 2)), never[at, state]], 1)
            yield "3G.SR", at, state, _independence(np.stack([whether[0], whether[1:].sum(0)]))
            yield "WBWA", at, state, _independence(later[1:].sum(1))
            new_or_old = np.stack([later[0].ravel(), later[1:].sum(0).ravel()])
            for table in (new_or_old, whether[1:], *np.moveaxis(later[1:], 2, 0)):
                yield "3G.SM", at, state, _independence(table)
        # Those missed at this occasion are in states that nobody saw, so their futures mix those of the ones caught.
        futures = np.concatenate([m[:at, :, at + 1 :].sum(0), m[at, :, at + 1 :]])
        if at < occasions - 2:
            yield "M.ITEC", at, None, _mixture(np.hstack([futures[:, 0], futures[:, 1:].sum(1)]), states)
        if at < occasions - 3:
            yield "M.LTEC", at, None, _mixture(futures[:, 1:].reshape(len(futures), -1), states)


def _pooled(table: np.ndarray, fewest: tuple[int, int], kept: int = 0) -> np.ndarray:
    """With no fewer rows and columns than `fewest`. The last `kept` rows are never joined."""
    while True:
        expected = np.outer(table.sum(1), table.sum(0)) / table.sum()
        free = len(table) - kept
        can = [size > least for size, least in zip(table.shape, fewest, strict=True)]
        judged = expected if can[1] else expected[:free]
        row, column = np.unravel_index(judged.argmin(), judged.shape)
        if judged[row, column] >= LEAST_EXPECTED or not any(can):
            return table
        by_column = not can[0] or (can[1] and (row >= free or table[row].mean() > table[:, column].mean()))
        lines, at = (table.T.copy(), column) if by_column else (table.copy(), row)
        totals = lines.sum(1)[: None if by_column else free].astype(float)
        totals[at] = np.inf
        lines[at] += lines[totals.argmin()]
        lines = np.delete(lines, totals.argmin(), 0)
        table = lines.T if by_column else lines


def _independence(table: np.ndarray) -> Result:
    table = table[table.any(1)][:, table.any(0)]
    return pooled_independence(_pooled(table, (2, 2))) if min(table.shape) > 1 else (0.0, 0)


def _mixture(table: np.ndarray, bases: int) -> Result:
    """Pearson's test that each earlier row is a mixture of the last `bases` rows, fitted by the EM algorithm."""
    if not table[-bases:].any(1).all():
        return 0.0, 0
    table = table[table.any(1)][:, table.any(0)]
    if min(table.shape) <= bases:
        return 0.0, 0
    table = _pooled(table, (bases + 1, bases + 1), bases)
    mixed, totals = table[:-bases], table.sum(1, keepdims=True)
    pure, weights = (
        (table[-bases:] + 0.5) / (totals[-bases:] + table.shape[1] / 2),
        np.full((len(mixed), bases), 1 / bases),
    )
    for _ in range(MOST_STEPS):
        parts = weights[:, :, None] * pure * (mixed / np.maximum(weights @ pure, 1e-300))[:, None]
        before, weights, pure = weights, parts.sum(2) / totals[:-bases], table[-bases:] + parts.sum(0)
        pure = pure / pure.sum(1, keepdims=True)
        if abs(weights - before).max() < SETTLED:
            break
    expected = totals * np.vstack([weights @ pure, pure])
    return float(np.sum((table - expected) ** 2 / np.maximum(expected, 1e-300))), len(mixed) * (table.shape[1] - bases)
