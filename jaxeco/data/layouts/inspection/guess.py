"""A family that a table resembles, with the settings that would read it."""

import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from jaxeco.data.formats.values import squash
from jaxeco.data.tables.table import Table


class Question(NamedTuple):
    """What only the user can know. The key is printed as a comment, so that nothing runs on a guess."""

    text: str
    key: str
    value: Any


@dataclass
class Guess:
    """`model` and `data` are keys that the file bears out. `remarks` stand beside the keys that they are about."""

    family: str
    notes: list[str] = field(default_factory=list)
    model: dict[str, Any] = field(default_factory=dict)
    data: dict[str, Any] = field(default_factory=dict)
    questions: list[Question] = field(default_factory=list)
    remarks: dict[str, str] = field(default_factory=dict)

    def with_columns(self, roles: dict[str, Any]) -> "Guess":
        """The guess with the roles whose columns go by other names."""
        if named := {role: name for role, name in roles.items() if name and squash(name) != squash(role)}:
            self.data["columns"] = named
            self.remarks["columns"] = "Guessed from the headings and the cells. Check each."
        return self


def headed(table: Table, pattern: str) -> list[str]:
    """The columns whose names, in lower case and without punctuation, hold a pattern."""
    return [column for column in table.columns if re.search(pattern, squash(column))]


def first(columns: list[str]) -> str | None:
    return next(iter(columns), None)
