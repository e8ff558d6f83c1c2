"""The m-array of capture histories, its statistics, and the contingency-table tests of the CJS model.

The tests are those of Burnham and others (1987) and Pradel (1993). Sparse tables are treated as U-CARE treats them
(Choquet and others 2009): columns are pooled, and a table that is still sparse gets Fisher's exact test.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.data.survey import Survey

LEAST_EXPECTED = 2
TESTS = {
    "3.SR": "new and old animals are seen again equally often (no transients)",
    "3.SM": "new and old animals that are seen again wait equally long",
    "2.CT": "a capture does not change the chance of the next (no trap dependence)",
    "2.CL": "nor does it change the later wait",
    "total": "the time-dependent CJS model fits",
}


def m_arrays(captures: np.ndarray, freq: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """Counts [old or new, occasion of release, occasion of next capture], with a last column for never again."""
    occasions = captures.shape[1]
    animal, released = np.nonzero(captures)
    is_last = np.diff(animal, append=-1) != 0
    is_new = np.diff(animal, prepend=-1) != 0
    counts = np.zeros((2, occasions, occasions + 1), np.int64)
    cells = is_new.astype(int), released, np.where(is_last, occasions, np.roll(released, -1))
    np.add.at(counts, cells, freq[animal] * ~(is_last & lost[animal]))
    return counts


def statistics(m: np.ndarray, caught: np.ndarray) -> dict[str, np.ndarray]:
    """For each occasion j, from an m-array and the numbers caught.

    n caught, of which u unmarked and m marked; R released, of which r are caught again;
    T marked before j and caught at j or later, of which z are missed at j.
    """
    again = m[:, :-1]
    marked, r = again.sum(0), again.sum(1)
    missed = np.cumsum(r - marked) - r
    return {"n": caught, "u": caught - marked, "m": marked, "R": m.sum(1), "r": r, "z": missed, "T": marked + missed}


def contingency_tables(by_age: np.ndarray) -> Iterator[tuple[str, int, np.ndarray]]:
    """Each test's table of two rows at each occasion, from the result of `m_arrays`."""
    again = by_age.sum(0)[:, :-1]
    for at in range(1, len(again) - 1):
        released = by_age[:, at, at + 1 :]
        yield "3.SR", at, np.stack([released[:, :-1].sum(1), released[:, -1]], 1)
        yield "3.SM", at, released[:, :-1]
        missed_or_caught = np.stack([again[:at, at + 1 :].sum(0), again[at, at + 1 :]])
        yield "2.CT", at, np.stack([missed_or_caught[:, 0], missed_or_caught[:, 1:].sum(1)], 1)
        yield "2.CL", at, missed_or_caught[:, 1:]


def _is_sparse(table: np.ndarray) -> bool:
    return bool(float(table.sum(1).min()) * table.sum(0).min() < LEAST_EXPECTED * table.sum())


def independence(table: np.ndarray) -> tuple[float, int]:
    """Chi-square and its degrees of freedom, for a table of two rows whose columns are in order."""
    table = table[:, table.any(0)]
    if table.shape[1] < 2 or not table.any(1).all():
        return 0.0, 0
    while table.shape[1] > 2 and _is_sparse(table):
        joined = 1 if table[:, 0].sum() < table[:, -1].sum() else table.shape[1] - 1
        table = np.add.reduceat(table, np.delete(np.arange(table.shape[1]), joined), axis=1)
    return pooled_independence(table)


def pooled_independence(table: np.ndarray) -> tuple[float, int]:
    """A table that is still sparse is 2 by 2. Fisher's test gives it the chi-square that has its p-value."""
    from scipy.special import chdtri, gammaln

    rows, columns = table.sum(1), table.sum(0)
    if not _is_sparse(table):
        expected = np.outer(rows / table.sum(), columns)
        return float(np.sum((table - expected) ** 2 / expected)), (len(rows) - 1) * (len(columns) - 1)
    corner = np.arange(max(rows[0] - columns[1], 0), min(rows[0], columns[0]) + 1)
    cells = np.stack([corner, rows[0] - corner, columns[0] - corner, columns[1] - rows[0] + corner])
    log_mass = -gammaln(cells + 1).sum(0)
    mass, is_as_rare = np.exp(log_mass - log_mass.max()), log_mass <= log_mass[corner == table[0, 0]] + 1e-7
    return float(chdtri(1, min(mass[is_as_rare].sum() / mass.sum(), 1))), 1


def common_occasions(observed: Mapping[str, np.ndarray], rows: np.ndarray) -> np.ndarray | None:
    """The occasions on which these animals were looked for, or None if they were not the same for all."""
    captures = observed["captures"][rows]
    watched = observed["watched"][rows] if "watched" in observed else np.ones(captures.shape, bool)
    held, marked = np.flatnonzero(watched.any(0)), np.cumsum(captures, 1) > 0
    gone = observed["lost"][rows, None] & (np.cumsum(captures[:, ::-1], 1)[:, ::-1] == 0)
    return held if (watched | ~marked | gone)[:, held].all() else None


def recapture_tables(survey: Survey, groups: Sequence[str], group: np.ndarray) -> dict[str, pd.DataFrame]:
    """The tables of each group. A group whose animals were not all looked for on the same occasions has no tests."""
    observed, occasions = survey.arrays(), survey.coords["occasion"]
    arrays, counts, components = [], [], list[dict[str, Any]]()
    for number, name in enumerate(groups):
        captures, freq, lost = (observed[key][group == number] for key in ("captures", "freq", "lost"))
        by_age = m_arrays(captures, freq, lost)
        m = by_age.sum(0)
        cells = dict(zip([*occasions[1:], "never"], m[:-1, 1:].T, strict=True))
        arrays.append(pd.DataFrame({"group": name, "occasion": occasions[:-1], "released": m[:-1].sum(1)} | cells))
        counts.append(pd.DataFrame({"group": name, "occasion": occasions} | statistics(m, freq @ captures)))
        if (held := common_occasions(observed, group == number)) is not None:
            for test, at, table in contingency_tables(m_arrays(captures[:, held], freq, lost)):
                chi_square, df = independence(table)
                row = {"group": name, "test": test, "occasion": occasions[held[at]], "chi_square": chi_square, "df": df}
                components.append(row)
    tables = {"m_array": pd.concat(arrays, ignore_index=True), "statistics": pd.concat(counts, ignore_index=True)}
    return tables | (summed_tests(pd.DataFrame(components), TESTS) if components else {})


def summed_tests(components: pd.DataFrame, tests: Mapping[str, str]) -> dict[str, pd.DataFrame]:
    from scipy.special import chdtrc

    def with_p_values(table: pd.DataFrame) -> pd.DataFrame:
        p_value = np.where(table["df"] > 0, chdtrc(table["df"].clip(lower=1), table["chi_square"]), np.nan)
        return table.assign(p_value=p_value).reset_index(drop=True)

    summed = pd.concat([components, components.assign(test="total")])
    if components["group"].nunique() > 1:
        summed = pd.concat([summed, summed.assign(group="all groups")])
    order = pd.MultiIndex.from_product([summed["group"].unique(), list(tests)], names=["group", "test"])
    totals = summed.groupby(["group", "test"])[["chi_square", "df"]].sum().reindex(order, fill_value=0).reset_index()
    return {
        "tests_of_fit": with_p_values(totals).assign(hypothesis=totals["test"].map(tests)),
        "test_components": with_p_values(components[components["df"] > 0]),
    }
