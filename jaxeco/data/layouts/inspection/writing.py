"""What inspection found, as a model file with comments."""

import textwrap
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd
import tomli_w

from jaxeco.data.layouts.inspection.guess import Guess
from jaxeco.data.survey import Survey
from jaxeco.data.tables.columns import ordinals
from jaxeco.data.tables.covariates import Covariates
from jaxeco.data.tables.table import Table
from jaxeco.errors import listing

MOST_DESCRIBED = 40
WIDTH = 118


def model_text(notes: list[str], guess: Guess) -> str:
    """Each open question stands above the key that would settle it."""
    lines = [*_comments(notes), ""]
    family = {"family": guess.family} if guess.family else {}
    lines += _keys(family | guess.model, guess.remarks) if family else ['# family = "..."']
    lines += ["", "[data]", *_keys(guess.data, guess.remarks)]
    for text, key, value in guess.questions:
        lines += [*_comments([text]), *_comments([f"{key} = {_inline(value)}"] * bool(key), wrap=False)]
    return "\n".join([*lines, ""])


def _keys(settings: Mapping[str, Any], remarks: Mapping[str, str]) -> list[str]:
    lines = []
    for key, value in settings.items():
        lines += [*_comments([remarks[key]] if key in remarks else []), f"{key} = {_inline(value)}"]
    return lines


def _inline(value: Any) -> str:
    if isinstance(value, Mapping):
        pairs = (f"{tomli_w.dumps({key: 0})[:-2]}{_inline(item)}" for key, item in value.items())
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    return tomli_w.dumps({"x": "NA" if value is None else value})[4:-1]


def _comments(notes: Iterable[str], wrap: bool = True) -> list[str]:
    """Labels come from the file, and must not be able to end a comment or drive a terminal."""
    lines = []
    for note in ("".join(c if c.isprintable() else " " for c in note) for note in notes):
        whole_keys = note.replace(" = ", "\0=\0")
        parts = textwrap.wrap(
            whole_keys, WIDTH, subsequent_indent="    ", break_long_words=False, break_on_hyphens=False
        )
        lines += [f"# {part}".replace("\0", " ").rstrip() for part in (parts or [""] if wrap else [note])]
    return lines


def of_survey(survey: Survey) -> list[str]:
    axes = list(survey.coords.items())[1:]
    sizes = ", ".join(f"{len(labels):,} {axis.removesuffix('s')}s" for axis, labels in axes if axis != "object")
    labels = [f"By {axis}: {listing(labels)}." for axis, labels in axes if labels != ordinals(len(labels))]
    lines = [*survey.account.lines(), *([f"There are {sizes}."] if sizes else []), *labels]
    return lines + _covariates("Covariates", survey.covariates, survey.facts, survey.observed.get("surveyed"))


def of_table(table: Table) -> list[str]:
    covariates = Covariates()
    covariates.add_columns(table, table.columns[: MOST_DESCRIBED + 1], "row")
    return [*table.account.notes, *_covariates("Columns", covariates.variables, covariates.facts())]


def _covariates(title: str, variables: Mapping[str, Any], facts: Mapping[str, Any], surveyed: Any = None) -> list[str]:
    notes = []
    for name, variable in list(variables.items())[:MOST_DESCRIBED]:
        gaps = pd.isna(variable.values)
        known = variable.values[~gaps]
        if surveyed is not None and "visit" in variable.dims:
            gaps = gaps & surveyed.any([axis for axis in surveyed.dims if axis not in variable.dims]).values
        if not len(known):
            kind = "empty"
        elif known.dtype == object:
            levels = facts.get("levels", {}).get(name) or sorted(set(known))
            kind = f"text with {len(levels):,} levels ({listing((level[:30] for level in levels), 6)})"
        else:
            noun = "dates or times, read as numbers" if name in facts.get("dates", []) else "numbers"
            kind = f"{noun} from {known.min():g} to {known.max():g}"
        missing = f", {gaps.sum():,} missing" if gaps.any() else ""
        notes.append(f"  {name}, by {' and '.join(variable.dims)}: {kind}{missing}")
        if doubt := facts.get("doubts", {}).get(name):
            notes.append(f"    Not usable as it is. {doubt}")
    more = ["  and more."] * (len(variables) > MOST_DESCRIBED)
    return [f"{title}:", *notes, *more] if notes else ["No covariates."]
