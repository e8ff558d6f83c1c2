"""What a file holds, and a model file to start from. Advice is tried with the family's own reader before it is given.

A family needs no line here to be tried. To be suggested, it needs a guess from one of RECOGNISERS.
"""

import re
import tomllib
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from typing import Any

from jaxeco.data.layouts.inspection import by_cells, by_headings, writing
from jaxeco.data.layouts.inspection.guess import Guess, Question
from jaxeco.data.layouts.spatial.detectors import in_secr_form
from jaxeco.data.source import TABLES, Source
from jaxeco.data.survey import Survey
from jaxeco.data.tables.files import main_table
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError, listing

RECOGNISERS = (
    *(by_headings.declared, by_headings.fates, by_headings.ebird, by_headings.distances, by_headings.recoveries),
    *(by_headings.harvests, by_headings.spatial_captures, by_headings.camera_records),
    *(by_cells.by_unit, by_cells.by_record),
)
OPEN_BELOW = -1.645
"""The one-sided 5% point of the test of closure."""
BURSTS = 20
"""How many usual intervals the longest must be, for the occasions to fall into seasons."""
_FAMILIES_OF_HISTORIES = (
    '  "closed"       for population size, if no animal is born, dies, arrives or leaves;',
    '  "cjs"          for survival, in an open population;',
    '  "jolly_seber"  for size, survival and recruitment, in an open population.',
)
_SETTING = re.compile(r'\b(\w+) = (\{[^{}]*\}|\[[^\]]*\]|"[^"]*"|[\d.]*\d)')
_HOW_CELLS_READ = ("dates", "decimal", "encoding", "format", "file")
"""The keys whose suggested value is worth a trial. Those of other keys are only examples."""


@dataclass(frozen=True)
class Families:
    """What inspection asks of the layers above: each family's default formulas, and its reading of a model's data."""

    names: tuple[str, ...]
    formulas: Callable[[str], dict[str, Any]]
    read: Callable[[Mapping[str, Any]], Survey]


def inspect_file(file: str, families: Families, family: str | None = None) -> str:
    """A model file for these data, whose comments say what was read and what is still open."""
    table, data, questions = _opened(file)
    guesses = _guesses(table, file, families.names, family)
    for guess in guesses:
        guess.data = data | guess.data
        guess.questions = questions + guess.questions
    tried = []
    for guess in guesses:
        tried.append((guess, _tried(guess, families) if guess.family else None))
        if tried[-1][1] is not None:
            break
    guess, survey = tried[-1] if tried[-1][1] is not None else tried[0]
    if survey is not None and guess.family == "closed" and family is None:
        guess, survey = _open_or_closed(guess, survey, families)
    if guess.family:
        guess.model = families.formulas(guess.family) | guess.model
    notes = _findings(table, survey) + guess.notes
    notes += ["", "A model to start from. The path is read from the folder that this model file is saved in."]
    return writing.model_text(notes, guess)


def inspect_model(settings: Mapping[str, Any], families: Families) -> str:
    """The model again, with what it reads or why it cannot."""
    model = {key: value for key, value in settings.items() if key not in ("family", "data")}
    guess = Guess(settings["family"], model=model, data=dict(settings.get("data", {})))
    table, survey = None, _tried(guess, families)
    if survey is None:
        with suppress(InputError):
            table = main_table(Source.from_settings({key: guess.data.get(key) for key in ("file", "encoding")}))
    return writing.model_text(_findings(table, survey), guess)


def _findings(table: Table | None, survey: Survey | None) -> list[str]:
    size = [] if table is None else [f"{table.name}: {len(table):,} rows and {len(table.columns):,} columns."]
    if survey is not None:
        return size + writing.of_survey(survey)
    return [
        *size,
        *([] if table is None else writing.of_table(table)),
        "The data cannot be read yet: see under [data].",
    ]


def _opened(file: str) -> tuple[Table | None, dict[str, Any], list[Question]]:
    """The table, if need be by the first answer to what its format leaves open."""
    data: dict[str, Any] = {"file": file}
    if (captures := _secrs_captures(file)) is not None:
        return captures, data, []
    try:
        table = main_table(Source(file=file))
    except InputError as error:
        if sheet := re.search(r'as "[^"#]*(#[^"]+)"', str(error)):
            question = Question(str(error), "file", file + sheet[1])
        elif columns := re.search(r"has (\d+) columns after the history", str(error)):
            question = Question(str(error), "groups", [f"group{at + 1}" for at in range(int(columns[1]))])
        else:
            return None, data, [_question(str(error))]
        with suppress(InputError):
            answered = Source.from_settings(data | {question.key: question.value})
            captures = _secrs_captures(str(answered.file))
            return main_table(answered) if captures is None else captures, data, [question]
        return None, data, [question]
    names = table.facts.get("group_names", [])
    if len(names) > 1 and len(table.levels.get("group", [])) == len(names):
        data["groups"] = names
    return table, data, []


def _secrs_captures(file: str) -> Table | None:
    """Its text has no header, so it is known by its occasions, which count from 1, and by animals that recur."""
    with suppress(InputError):
        table = in_secr_form(Source(file=file), "file")
        if table is None or "detector" in table.facts:
            return table
        occasions, animals = table.numbers("occasion"), table.labels("animal", exact=True)
        if occasions.min() == 1 and not (occasions % 1).any() and "0" not in animals and len({*animals}) < len(animals):
            table.facts["detector"] = ""
            return table if file.lower().endswith(".txt") else None
    return None


def _guesses(table: Table | None, file: str, known: tuple[str, ...], family: str | None) -> list[Guess]:
    """Those of the first kind that the table resembles or, for a chosen family, any that may help it to read."""
    if table is None and file.lower().endswith(".json"):
        questions = [Question("How many days make one visit?", "occasion_days", 7)]
        return [Guess(family or "occupancy", ["This is taken for a Camtrap DP package."], questions=questions)]
    kinds = iter([]) if table is None else _resemblances(table)
    if family is None:
        note = f"The file resembles the data of no family. Try one with --family: {listing(known, 40)}."
        likely = [guess for guess in next(kinds, []) if guess.family in known]
        return likely or [Guess("", [] if table is None else [note])]
    found = [guess for kind in kinds for guess in kind]
    own = [guess for guess in found if guess.family == family]
    borrowed = [replace(guess, family=family, model={}, notes=[]) for guess in found if guess.family != family]
    if found and not own:
        borrowed.insert(0, Guess(family, [f'The file most resembles the data of family = "{found[0].family}".']))
    return own + borrowed or [Guess(family)]


def _resemblances(table: Table) -> Iterator[list[Guess]]:
    for recognise in RECOGNISERS:
        try:
            guesses = recognise(table)
        except InputError:
            guesses = [Guess("closed")] if recognise is by_cells.by_unit else []
        if guesses:
            yield guesses


def _tried(guess: Guess, families: Families) -> Survey | None:
    """Read with the suggested answers. Every refusal and warning on the way becomes a question."""
    answers = {key: value for _, key, value in guess.questions if key == "file" or key not in ("", *TABLES)}
    asked = {question.key for question in guess.questions}
    while True:
        try:
            survey = families.read({"family": guess.family, **guess.model, "data": guess.data | answers})
        except InputError as error:
            question = _question(str(error))
            if (
                question.key not in asked - {""}
                and not asked & {"deployments", "detectors"}
                and question not in guess.questions
            ):
                guess.questions.append(question)
            if question.key in answers or question.key not in _HOW_CELLS_READ:
                return None
            answers[question.key] = question.value
        else:
            messages = [caution.message for caution in survey.account.cautions]
            guess.questions += map(_question, filter(None, [*messages, survey.facts.get("uneven")]))
            if answers:
                guess.notes.append(f"This reading assumes what is suggested below for {listing(answers)}.")
            return survey


def _question(message: str) -> Question:
    """A message with the first key of [data] that it suggests."""
    for found in _SETTING.finditer(message):
        if found[1] in [each.name for each in fields(Source)]:
            with suppress(tomllib.TOMLDecodeError):
                return Question(message, found[1], tomllib.loads(found[0])[found[1]])
    return Question(message, "", None)


def _open_or_closed(guess: Guess, survey: Survey, families: Families) -> tuple[Guess, Survey]:
    z = by_cells.closure(survey.observed["captures"].values > 0, survey.observed["freq"].values)
    verdict = "as in an open population" if z < OPEN_BELOW else "which does not prove the population closed"
    notes = [
        "",
        f"Captures are {'' if z < OPEN_BELOW else 'not '}bunched in time (z = {z:.1f}), {verdict}.",
        "Only you know the study, so check the family below. It should be",
        *_FAMILIES_OF_HISTORIES,
    ]
    if z < OPEN_BELOW:
        warned = [*(caution.message for caution in survey.account.cautions), survey.facts.get("uneven")]
        questions = [question for question in guess.questions if question.text not in warned]
        guess = replace(guess, family="cjs", questions=questions, notes=[n for n in guess.notes if "assumes" not in n])
        survey = _tried(guess, families) or survey
        if (steps := survey.facts["intervals"]) and max(steps) > BURSTS * sorted(steps)[len(steps) // 2]:
            notes.append('The occasions come in bursts. If each is short enough to be closed, use "robust_design".')
    guess.notes += notes
    return guess, survey
