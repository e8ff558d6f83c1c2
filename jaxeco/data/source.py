"""Where the data are and how to read them: the `[data]` table of a model file."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from jaxeco.errors import InputError, choices

TABLES = ("file", "sites", "neighbours", "planned", "deployments", "detectors", "mask", "usage")
DAYS_IN = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
FORMATS = ("live", "live-dead", "counts")


@dataclass(frozen=True, eq=False)
class Source:
    """Each of TABLES is a path, a DataFrame or an array. docs/data.md explains the rest."""

    file: Any = None
    sites: Any = None
    neighbours: Any = None
    planned: Any = None
    columns: dict[str, Any] = field(default_factory=dict)
    keep: dict[str, Any] = field(default_factory=dict)
    intervals: Any = None
    occasions: dict[str, Any] = field(default_factory=dict)
    seasons: Any = None
    species: Any = None
    units: dict[str, str] = field(default_factory=dict)
    format: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    dates: str | None = None
    missing: Any = None
    groups: Any = None
    covariates: Any = None
    deployments: Any = None
    occasion_days: float | None = None
    incomplete: str | None = None
    detectors: Any = None
    mask: Any = None
    usage: Any = None

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any], base: Path | None = None) -> "Source":
        """Check the keys and their types, and resolve relative paths against `base`."""
        if not isinstance(settings, Mapping):
            raise InputError(f'[data] must be a table of keys, such as file = "birds.csv", not {settings!r}.')
        checked = {}
        for key, value in settings.items():
            if key not in TABLES and key not in _RULES:
                raise InputError(f"[data] has no key {key!r}. {choices(key, [*TABLES, *_RULES])}")
            if value is None:
                continue
            if key in TABLES:
                checked[key] = _table(key, value, base)
                continue
            checked[key] = _plain(value)
            fits, wanted = _RULES[key]
            if not fits(checked[key]):
                raise InputError(f"[data] {key} must be {wanted}, not {value!r}.")
        return cls(**checked)

    def given(self) -> list[str]:
        """The keys that are set."""
        values = {item.name: getattr(self, item.name) for item in fields(self)}
        return [key for key, value in values.items() if value is not None and (not isinstance(value, dict) or value)]

    def refuse_keys(self, keys: Iterable[str], layout: str) -> None:
        """Refuse the settings that a reader would otherwise pass over in silence."""
        for key in keys:
            if key in self.given():
                raise InputError(f"[data] {key} has no meaning for {layout}. Remove it; keep chooses rows.")

    def settings(self) -> dict[str, Any]:
        """The keys that are set, as JSON values. Tables held in memory are left out."""
        values = {item.name: getattr(self, item.name) for item in fields(self)}
        paths = {key: os.fspath(values[key]) for key in TABLES if isinstance(values[key], str | os.PathLike)}
        others = {key: _plain(values[key]) for key in _RULES}
        return paths | {key: value for key, value in others.items() if value is not None and value != {}}


def as_list(value: Any) -> list[Any]:
    """A setting that may be absent, one value or several."""
    value = _plain(value)
    return [] if value is None else value if isinstance(value, list) else [value]


def _table(key: str, value: Any, base: Path | None) -> Any:
    if isinstance(value, str | os.PathLike):
        if "://" in str(value):
            raise InputError(f"[data] {key} is an address, {value}. Only local files are read: save a copy first.")
        if not str(value).strip():
            raise InputError(f"[data] {key} is empty. Give the name of a file.")
        path = Path(os.path.expanduser(value))  # noqa: PTH111  Path.expanduser raises on a name such as ~$book.xlsx
        return path if base is None else Path(base) / path
    if hasattr(value, "shape") or isinstance(value, list | tuple | Mapping):
        return value
    raise InputError(f"[data] {key} must be the name of a file (in Python, also a DataFrame or array), not {value!r}.")


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if hasattr(value, "isoformat"):
        return value.isoformat()
    if hasattr(value, "tolist"):
        return _plain(value.astype(str).tolist() if value.dtype.kind == "M" else value.tolist())
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    return value


Rule = Callable[[Any], bool]


def _text(value: Any) -> bool:
    return isinstance(value, str) and bool(value.strip())


def _cell(value: Any) -> bool:
    return isinstance(value, str | int | float)


def _positive(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and 0 < value < 1e300


def _list(item: Rule) -> Rule:
    return lambda value: isinstance(value, list) and bool(value) and all(map(item, value))


def _some(item: Rule) -> Rule:
    return lambda value: item(value) or _list(item)(value)


def _keyed(item: Rule) -> Rule:
    return lambda value: isinstance(value, dict) and all(map(item, value.values()))


def _one_of(*options: str) -> tuple[Rule, str]:
    return (lambda value: value in options), " or ".join(f'"{option}"' for option in options)


_RULES: dict[str, tuple[Rule, str]] = {
    "columns": (_keyed(_some(_text)), 'a table of roles and the file\'s names for them, such as { site = "plot" }'),
    "keep": (_keyed(_some(_cell)), 'a table of columns and the values to keep, such as { age = "Adult" }'),
    "intervals": (
        lambda value: _list(_positive)(value) or value in list(DAYS_IN),
        'a list of positive numbers, one for each gap between occasions, or "days", "weeks", "months" or "years"',
    ),
    "occasion_days": (_positive, "the length of an occasion in days, such as 7"),
    "incomplete": _one_of("refuse", "drop"),
    "occasions": (
        _keyed(_list(lambda value: value is None or _cell(value))),
        "a table of lists with one value an occasion, such as { effort = [3, 5, 4] }",
    ),
    "seasons": (
        lambda value: _some(_cell)(value) or _keyed(_positive)(value),
        "the seasons to use, their number, or a list of the visits in each",
    ),
    "species": (_some(_text), "a name or a list of names"),
    "units": (_keyed(_text), 'a table of units, such as { distance = "m" }'),
    "format": _one_of(*FORMATS),
    "encoding": (_text, 'the name of an encoding, such as "windows-1252"'),
    "decimal": _one_of(".", ","),
    "dates": _one_of("day-first", "month-first"),
    "missing": (_some(_cell), "a value or a list of values that mean missing, such as [-999]"),
    "groups": (
        lambda value: _list(_cell)(value) or _keyed(_list(_cell))(value),
        'the names of the groups, such as ["male", "female"] or { sex = ["male", "female"] }',
    ),
    "covariates": (
        lambda value: value == [] or _some(_text)(value),
        'a list of names for the last columns of an .inp file, such as ["weight"]',
    ),
}
