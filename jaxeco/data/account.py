"""The account of a reading: which column took which role, where the rows went, and what the data add up to."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxeco.errors import Caution, listing

MOST_PLACES = 5


def places(lines: Iterable[int], most: int = MOST_PLACES) -> str:
    """Rows of a file as "row 3, row 7 and 12 more"."""
    rows = np.unique(np.asarray(lines))
    return ", ".join(f"row {line}" for line in rows[:most]) + (f" and {len(rows) - most:,} more" * (len(rows) > most))


@dataclass(eq=False)
class Account:
    """Filled in while a table is read. It describes the file and not the data, so no fingerprint depends on it.

    rows, columns  What the table had, before anything was left out.
    asked          `[data] columns`, as it was given.
    words          The keys of `[data]` that are set to a word.
    totals         A number or a list of them, under the words that a field worker would use.
    """

    name: str = ""
    rows: int = 0
    columns: list[str] = field(default_factory=list)
    asked: dict[str, Any] = field(default_factory=dict)
    words: dict[str, str] = field(default_factory=dict)
    roles: dict[str, list[str]] = field(default_factory=dict)
    left_out: list[dict[str, Any]] = field(default_factory=list)
    totals: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    cautions: list[Caution] = field(default_factory=list)

    def add_roles(self, roles: Mapping[str, str | Iterable[str] | None]) -> None:
        """A role with no column of the file is passed over."""
        known = set(self.columns)
        for role, columns in roles.items():
            listed = [columns] if isinstance(columns, str) else columns or []
            if own := [column for column in listed if column in known]:
                self.roles[role] = own

    def leave_out(self, lines: np.ndarray, reason: str) -> None:
        """`reason` follows "3 rows", as "with freq = 0" does."""
        if len(lines):
            self.left_out.append({"rows": len(np.unique(lines)), "reason": reason, "places": places(lines)})

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def warn(self, code: str, message: str) -> None:
        """The warning joins those of every fit to these data."""
        if (caution := Caution(code, message)) not in self.cautions:
            self.cautions.append(caution)

    @property
    def left_over(self) -> list[str]:
        taken = {column for columns in self.roles.values() for column in columns}
        return [column for column in self.columns if column not in taken]

    @property
    def rows_used(self) -> int:
        return self.rows - sum(entry["rows"] for entry in self.left_out)

    def lines(self) -> list[str]:
        """The account in words, without its warnings. Data that were read from no table have none."""
        if not self.name:
            return []
        roles = "; ".join(f"{role} = {_span(columns)}" for role, columns in self.roles.items())
        used = f"{self.rows_used:,} of {self.rows:,}" if self.left_out else f"all {self.rows:,}"
        lines = [f"Read {used} rows of {self.name}.", *([f"Roles: {roles}."] if roles else [])]
        if self.left_over:
            lines.append(f"Left over, for formulas to use: {listing(self.left_over)}.")
        for entry in self.left_out:
            rows = f"{entry['rows']:,} row{'s' * (entry['rows'] > 1)}"
            lines.append(f"Left out: {rows} {entry['reason']} ({entry['places']}).")
        if self.totals:
            lines.append(f"Totals: {'; '.join(f'{what} {_shown(value)}' for what, value in self.totals.items())}.")
        # Names come from the file, and must not be able to end a comment or drive a terminal.
        return ["".join(c if c.isprintable() else " " for c in line) for line in [*lines, *self.notes]]

    def record(self) -> dict[str, Any]:
        """The account as JSON values, for run.json."""
        if not self.name:
            return {}
        totals = {what: np.asarray(value).tolist() for what, value in self.totals.items()}
        counts = {"file": self.name, "rows": self.rows, "rows_used": self.rows_used, "left_out": self.left_out}
        columns = {"roles": self.roles, "left_over": self.left_over}
        return counts | columns | {"totals": totals, "notes": self.notes, "text": self.lines()}


def _span(columns: list[str]) -> str:
    if len(columns) <= 6:
        return ", ".join(columns)
    return f"{columns[0]}, {columns[1]}, ..., {columns[-1]} ({len(columns):,} columns)"


def _shown(value: Any) -> str:
    if np.ndim(value):
        return listing(map(_shown, value), 20)
    if isinstance(value, str):
        return value
    return f"{value:.0f}" if value % 1 == 0 else f"{value:.6g}"
