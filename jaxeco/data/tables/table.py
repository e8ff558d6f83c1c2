"""Cells with their origin, and getters that refuse by file, row and column."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from jaxeco.data import limits
from jaxeco.data.account import Account, places
from jaxeco.data.formats.cells import UNCOMPUTED
from jaxeco.data.formats.values import (
    AMBIGUOUS_NUMBER,
    MISSING,
    MISSING_NUMBER,
    Spelling,
    fold,
    parse_numbers,
    squash,
    text_of,
)
from jaxeco.data.tables.kinds import Verdict, judge
from jaxeco.errors import InputError, choices

SPREADSHEET_ERRORS = frozenset(("#REF!", "#DIV/0!", "#VALUE!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!"))
_NO_VALUE = (
    "this formula has no stored value, as when a program wrote the workbook. Open it in Excel or LibreOffice, and "
    "save it again."
)


class Reading(NamedTuple):
    """A covariate: floats with NaN, or text with None. `doubt` says why text may have been meant as numbers."""

    values: np.ndarray
    kind: str
    doubt: str | None = None


@dataclass(frozen=True, eq=False)
class Table:
    """One table of a file. Every getter takes a role of `[data] columns`, or a column's name in any case.

    cells     As the file has them: text, or numbers where the format has types.
    name      The file's name, for messages.
    lines     The row of the file that each row came from.
    roles     `[data] columns`: the file's name, or names, for each role.
    levels    The columns that the file declares to be factors, with their levels in order.
    repeated  The names that head more than one column.
    facts     What the format says beyond the cells, such as its seasons.
    whole     The table before `[data] keep` chose rows.
    account   Shared with every table that is made from this one.
    """

    cells: pd.DataFrame
    name: str
    lines: np.ndarray
    spelling: Spelling = field(default_factory=Spelling)
    roles: dict[str, Any] = field(default_factory=dict)
    levels: dict[str, list[str]] = field(default_factory=dict)
    repeated: frozenset[str] = frozenset()
    facts: dict[str, Any] = field(default_factory=dict)
    whole: "Table | None" = None
    account: Account = field(default_factory=Account)

    def __len__(self) -> int:
        return len(self.cells)

    @cached_property
    def columns(self) -> list[str]:
        return list(self.cells.columns)

    @cached_property
    def _spellings(self) -> list[tuple[Any, dict[str, list[str]]]]:
        indexes = []
        for simplify in (str, fold, squash):
            index: dict[str, list[str]] = {}
            for column in self.columns:
                index.setdefault(simplify(column), []).append(column)
            indexes.append((simplify, index))
        return indexes

    def named(self, name: str) -> str | None:
        """The column of this name, whatever the roles say."""
        for simplify, index in self._spellings:
            if found := index.get(simplify(name)):
                if len(found) > 1 or found[0] in self.repeated:
                    raise InputError(self.repeated_message(name))
                return found[0]
        return None

    def repeated_message(self, name: str) -> str:
        return f"{self.name} has more than one column named {name}. Remove or rename all but one."

    def find(self, *names: str) -> str | None:
        """The column that has one of these roles or, failing that, the first of these names."""
        for name in names:
            if isinstance(given := self.roles.get(name), str):
                return self.named(given) or self._refuse_absent(given, f" (the {name} of [data] columns)")
        return next(filter(None, map(self.named, names)), None)

    def column(self, *names: str) -> str:
        """As `find`, for a column that must be there."""
        mend = f' If it has another name, say so in [data]: columns = {{ "{names[0]}" = "its name" }}.'
        return self.find(*names) or self._refuse_absent(names[0], mend=mend)

    def _refuse_absent(self, name: str, role: str = "", mend: str = "") -> NoReturn:
        raise InputError(f"{self.name} has no column {name!r}{role}. {choices(name, self.columns)}{mend}")

    def own(self, name: str) -> str:
        """The column of this exact name if there is one, so that the result of `find` can be passed on."""
        return name if name in self._spellings[0][1] and name not in self.roles else self.column(name)

    def others(self, used: Iterable[str | None]) -> list[str]:
        """The columns that are not in `used`."""
        taken = set(used)
        return [column for column in self.columns if column not in taken]

    def check_roles(self, known: Sequence[str]) -> None:
        for role in self.roles:
            if role not in known:
                raise InputError(f"[data] columns has no role {role!r} for this model. {choices(role, known)}")

    def with_roles(self, roles: Mapping[str, Any]) -> "Table":
        """Borrow another table's roles, as far as this one has their columns."""
        return replace(self, roles={role: name for role, name in roles.items() if self.named(str(name))})

    def take(self, rows: np.ndarray) -> "Table":
        """The rows that a mask or an array of positions picks."""
        return replace(self, cells=self.cells.iloc[rows].reset_index(drop=True), lines=self.lines[rows])

    def without(self, rows: np.ndarray, reason: str) -> "Table":
        """The table less the rows of a mask, which the account gives as "3 rows REASON"."""
        self.account.leave_out(self.lines[rows], reason)
        return self.take(~rows) if rows.any() else self

    def accounted(self, roles: Mapping[str, Any], totals: Mapping[str, Any]) -> Account:
        """The finished account, given each role's column or columns. It owns up to what `[data] columns` left idle."""
        account = self.account
        account.add_roles(roles)
        account.totals |= totals
        taken = [squash(column) for columns in account.roles.values() for column in columns]
        for role, given in account.asked.items():
            names = [given] if isinstance(given, str) else given
            if not any(column.startswith(squash(name)) for name in names for column in taken):
                if len(names) > 1:
                    raise InputError(f"[data] columns: {role} takes one column of {self.name} here, and not a list.")
                account.note(f"[data] columns.{role} gave no column of {self.name} a role.")
        return account

    def places(self, rows: np.ndarray) -> str:
        """The rows of a mask or of an array of positions, as "row 3, row 7"."""
        return places(self.lines[rows])

    def place(self, row: int, column: str | None = None) -> str:
        return f"{self.name}, row {self.lines[row]}" + (f", column {column}" if column else "")

    def refuse(self, row: int, column: str | None, problem: str) -> NoReturn:
        """Raise for the row at this position. `problem` gives the cause and the mend."""
        raise InputError(f"{self.place(row, column)}: {problem}")

    def require(self, fine: np.ndarray, column: str, problem: str) -> None:
        """Refuse the first row that is not fine, as "'cell' problem"."""
        if not fine.all():
            row, column = int(np.argmin(fine)), self.own(column)
            cell = self.cells[column].iloc[row]
            if isinstance(cell, str) and cell == UNCOMPUTED:
                self.refuse(row, column, _NO_VALUE)
            shown = "an empty cell" if pd.isna(cell) or cell == "" else repr(text_of(cell)[:80])
            self.refuse(row, column, f"{shown} {problem}")

    def require_rows(self) -> None:
        if not len(self):
            raise InputError(f"{self.name} has a header but no rows. Add the data below it.")

    def raw(self, column: str) -> np.ndarray:
        return self.cells[self.own(column)].to_numpy()

    def distinct(self, cells: np.ndarray, numeric: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's position among the distinct values, or -1 in a gap, and those values."""
        codes, values = pd.factorize(cells)
        values = np.asarray(values, dtype=object)
        gaps = MISSING | self.spelling.missing | (MISSING_NUMBER if numeric else frozenset())
        if cells.dtype.kind in "fiub" and not self.spelling.missing:
            return codes, values
        # Most distinct values of a large column are plain numbers, which need no folding.
        folded = [value if type(value) is str and value[-1:].isdigit() else fold(value) for value in values]
        if "+" in folded:
            gaps -= {"-"}
        present = np.array([text not in gaps for text in folded], bool)
        return _spread(np.where(present, np.cumsum(present) - 1, -1), codes, -1), values[present]

    def try_numbers(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        """Floats, with NaN for whatever is not a number, and which cells are gaps."""
        codes, values = self.distinct(self.raw(column), numeric=True)
        return _spread(parse_numbers(values, self.spelling)[0], codes, np.nan), codes < 0

    def numbers(self, column: str, missing: bool = False, least: float | None = None) -> np.ndarray:
        """Finite floats. With `missing`, gaps are allowed and become NaN."""
        codes, values = self.distinct(self.raw(column), numeric=True)
        parsed, unsure = parse_numbers(values, self.spelling)
        if unsure.any():
            first = int(np.argmax(unsure))
            self.refuse(int(np.argmax(codes == first)), self.own(column), AMBIGUOUS_NUMBER.format(cell=values[first]))
        numbers = _spread(parsed, codes, np.nan)
        self.require(~np.isnan(numbers) | (codes < 0), column, "is not a number. Write the number alone.")
        if not missing:
            self.require(codes >= 0, column, "stands where a number is needed. Fill it in, or remove the row.")
        if least is not None:
            self.require(~(numbers < least), column, f"is below {least:g}, the least that is possible. Correct it.")
        return numbers

    def counts(self, column: str, missing: bool = False, least: int | None = 0) -> np.ndarray:
        """Whole numbers as int64 or, with `missing`, as floats with NaN in the gaps."""
        numbers = self._with_whole_mark(column).numbers(column, missing, least)
        self.require(~(numbers % 1 > 0), column, "is not a whole number, as a count must be. Correct it.")
        self.require(~(abs(numbers) > limits.COUNT), column, f"is past the limit of {limits.COUNT:,} on a count.")
        return numbers if missing else numbers.astype(np.int64)

    def _with_whole_mark(self, column: str) -> "Table":
        """As a count, 1,077 can only be a thousand and more. 1,000 could still be one."""
        values = self.distinct(self.raw(column), numeric=True)[1]
        if not parse_numbers(values, self.spelling)[1].any():
            return self
        spellings = [replace(self.spelling, decimal=mark) for mark in ".,"]
        whole = [each for each in spellings if (parse_numbers(values, each)[0] % 1 == 0).all()]
        return replace(self, spelling=whole[0]) if len(whole) == 1 else self

    def labels(self, column: str, missing: bool = False, exact: bool = False) -> np.ndarray:
        """Text, with None in the gaps. Unless `exact`, labels that differ in case take the commonest spelling."""
        codes, values = self.distinct(self.raw(column))
        if not missing:
            self.require(~_spread(values == UNCOMPUTED, codes, False), column, _NO_VALUE)
            self.require(codes >= 0, column, "stands where a name is needed. Fill it in, or remove the row.")
        if exact or not missing:
            is_error = np.array([value in SPREADSHEET_ERRORS for value in values], bool)
            self.require(~_spread(is_error, codes, False), column, "is a spreadsheet's error. Mend the cell.")
        if all(isinstance(value, str) and re.fullmatch(r"\d+[.,]0", value) for value in values):
            values = np.array([value[:-2] for value in values], object)  # Whole numbers that went through a float.
        texts = np.array([text_of(value) for value in values], object) if exact else _one_spelling(values, codes)
        return _spread(texts, codes, None)

    def covariate(self, column: str) -> np.ndarray:
        """Floats with NaN, or text with None. It never refuses a cell: `Covariates` also keeps the doubts."""
        return self.read([self.own(column)], np.arange(len(self))).values

    def read(self, columns: Sequence[str], index: np.ndarray, matters: np.ndarray | None = None) -> Reading:
        """One covariate from the cells at `index` in the columns laid end to end, where -1 is a gap.

        Only the cells that matter decide its type and levels. The others are kept if they fit, and are gaps if not.
        """
        stacked = [self.cells[column].to_numpy() for column in columns]
        if len({part.dtype for part in stacked}) > 1:
            stacked = [part.astype(object) for part in stacked]
        cells = np.concatenate(stacked)
        codes, values = self.distinct(cells)
        codes = _spread(codes, index, -1)
        counted = codes if matters is None else np.where(matters, codes, -1)
        used = np.bincount(counted[counted >= 0], minlength=len(values))

        is_factor = any(column in self.levels for column in columns)
        verdict = Verdict("text") if is_factor else judge(values, used, self.spelling)
        if (uncomputed := (values == UNCOMPUTED) & (used > 0)).any():
            verdict = Verdict("text", None, uncomputed, _NO_VALUE)
        if verdict.numbers is not None:
            return Reading(_spread(verdict.numbers, codes, np.nan), verdict.kind)
        doubt = None
        if verdict.wrong is not None:
            at = int(np.argmax(_spread(verdict.wrong, counted, False)))
            column, row = divmod(int(index.flat[at]), len(self))
            cell = text_of(values[counted.flat[at]])
            doubt = f"{self.place(row, columns[column])}: {verdict.problem.format(cell=cell)}"
        return Reading(_spread(_one_spelling(values, counted), codes, None), "text", doubt)


def _spread(values: np.ndarray, codes: np.ndarray, gap: Any) -> np.ndarray:
    """`values[codes]`, with `gap` where the code is -1."""
    return np.append(values, np.array([gap], values.dtype))[codes]


def _one_spelling(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """For each distinct value, the commonest spelling of its label among `codes`, or None if it is not among them."""
    used = np.bincount(codes[codes >= 0], minlength=len(values))
    keys = [fold(value).removesuffix(".") for value in values]
    spelling: dict[str, str] = {}
    for position in np.argsort(-used, kind="stable")[: np.count_nonzero(used)]:
        spelling.setdefault(keys[position], text_of(values[position]))
    return np.array([spelling.get(key) for key in keys], object)
