"""The table [fixed]: known values, handed out by name to the parameters that can leave them out of the sampler.

F = 1                  all of a parameter
"p[3]" = 0             one row of the summary
"r[time=16]" = 0       the cells at some levels, under any formula
"""

import copy
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from jaxeco.errors import InputError, choices
from jaxeco.terms.labels import Quantity, plain
from jaxeco.terms.values import entries_of, numbers_of, stem_of

_CONDITION = re.compile(r"\s*`?([^=<>!`]+?)`?\s*==?\s*['\"]?(.+?)['\"]?\s*")


class Rule(NamedTuple):
    """The `value` of the cells in which each column of `levels` has the level written there."""

    key: str
    levels: dict[str, str]
    value: float


class Fixed:
    """Remembers what was taken, so that a value which nothing in the model would honour is refused."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        entries = entries_of(given, "[fixed]")
        self.given = {key: numbers_of(value, None, f"{key} in [fixed]") for key, value in entries.items()}
        self._keys: dict[str, str] = {}
        for key in self.given:
            if self._keys.setdefault(plain(key), key) != key:
                raise InputError(f"[fixed] names {key} twice. Keep one.")
        self._taken: set[str] = set()
        self._offered: dict[str, None] = {}
        self._by_level: set[str] = set()
        self._misses: dict[str, str] = {}
        self._rename: Callable[[str], str] = str

    def renamed(self, rename: Callable[[str], str]) -> Self:
        """The table as a part of the model sees it whose rows the summary reports as `rename(row)`."""
        view = copy.copy(self)
        view._rename = rename
        return view

    def _key(self, row: str) -> str | None:
        return self._keys.get(plain(row))

    def has_whole(self, name: str) -> bool:
        """Whether one number is given for all of `name`."""
        return any(key and not self.given[key].ndim for key in map(self._key, (name, self._rename(name))))

    def elements(self, name: str, quantity: Quantity, allowed: tuple[float, float]) -> np.ndarray:
        """The value of each element, flat, with NaN where it is free. An element's own comes before the whole's."""
        values = np.full(quantity.size, np.nan)
        if not self.given:
            return values
        places: list[tuple[str, Any]] = [(name, slice(None)), (self._rename(name), slice(None))]
        for row, place in places + [(self._rename(row), at) for at, row in enumerate(quantity.rows(name))]:
            self._offered[row] = None
            if key := self._key(row):
                values[place] = numbers_of(self._checked(key, allowed), values[place].shape, f"{key} in [fixed]")
                self.take(key)
        return values

    def rules(self, name: str, allowed: tuple[float, float]) -> list[Rule]:
        """The keys that pick cells of `name` by their levels. The caller must `take` each, or say why it `missed`."""
        rules = []
        self._by_level.add(name)
        for key in (key for key in self.given if stem_of(key) == name and key.rstrip().endswith("]")):
            parts = re.split(r",(?=[^,]*=)", key.partition("[")[2].rstrip()[:-1])
            found = [*filter(None, map(_CONDITION.fullmatch, parts))]
            if len(found) == len(parts):
                levels = {each[1]: each[2] for each in found}
                if len(levels) < len(found):
                    raise InputError(f"{key} in [fixed] names a column twice. Write a key for each level.")
                rules.append(Rule(key, levels, float(numbers_of(self._checked(key, allowed), (), f"{key} in [fixed]"))))
        return rules

    def _checked(self, key: str, allowed: tuple[float, float]) -> np.ndarray:
        if np.any((self.given[key] < allowed[0]) | (self.given[key] > allowed[1])):
            raise InputError(f"{key} in [fixed] must lie between {allowed[0]:g} and {allowed[1]:g}. Mend the value.")
        return self.given[key]

    def take(self, key: str) -> None:
        self._taken.add(key)

    def missed(self, key: str, reason: str) -> None:
        self._misses[key] = reason

    def refuse_unused(self, known: Collection[str]) -> None:
        """`known` names the model's quantities and formulas."""
        for key in (key for key in self.given if key not in self._taken):
            name = stem_of(key)
            if key in self._misses:
                raise InputError(f"{key} in [fixed] fixes nothing: {self._misses[key]}")
            if name in known and name not in (*self._offered, *self._by_level):
                raise InputError(
                    f"[fixed] names {key}, but this model cannot fix {name}. Fix the parameters that it follows from, "
                    "or give it a narrow prior."
                )
            by_level = f' To fix cells of a formula, name their level, as in "{name}[time=3]".' * (
                name in self._by_level
            )
            raise InputError(
                f"[fixed] names {key}, which is no parameter that this model can fix.{by_level} "
                f"{choices(key, self._offered)}"
            )
