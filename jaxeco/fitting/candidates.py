"""The table [candidates]: lists of formulas or options, crossed into models that all see the same rows."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from jaxeco.data.survey import Survey
from jaxeco.errors import InputError, choices, listing
from jaxeco.fitting.defaults import MAXIMUM
from jaxeco.fitting.run import Fitting, data_source
from jaxeco.inference import runtime
from jaxeco.inference.stand_in import stand_ins
from jaxeco.protocol.family import TABLES, Family
from jaxeco.protocol.own_code import is_built_in
from jaxeco.protocol.study import Study
from jaxeco.terms.formulas.parsing import parse_formula
from jaxeco.terms.priors.given import Priors

MOST_CANDIDATES = 512
MOST_SHARED_CELLS = 100_000
MOST_SHARED_CELL_DRAWS = 40_000_000


class Candidates(NamedTuple):
    """By name: what was chosen for each key, and either a fit that is ready to run or why there is none."""

    chosen: dict[str, dict[str, str]]
    fittings: dict[str, Fitting]
    failures: dict[str, str]


def candidates_of(models: Mapping[str, Family], data: Any, options: dict[str, Any]) -> Candidates:
    """Each model stands for its [candidates], or for itself. Only a fault that all of them share is raised."""
    lists = {title: _lists(model) for title, model in models.items()}
    count = sum(math.prod(map(len, own.values())) for own in lists.values())
    if not 2 <= count <= MOST_CANDIDATES:
        raise InputError(
            f"That makes {count:,} model{'s' * (count != 1)}, and from 2 to {MOST_CANDIDATES} can be compared. List "
            'them under [candidates], as in p = ["~ 1", "~ time"]. The lists are crossed.'
        )
    found, shed = Candidates({}, {}, {}), []
    for title, model in models.items():
        every, unused, surveys = _every_formula(model, models, lists), [], {}
        alike: dict[str, list[str]] = {}
        for values in itertools.product(*lists[title].values()):
            changes = dict(zip(lists[title], values, strict=True))
            words = [title] * (len(models) > 1) + [
                f"{key}({_shown(value).lstrip('~ ')})" for key, value in changes.items()
            ]
            name = " ".join(words)
            found.chosen[name] = {"model": title} if len(models) > 1 else {}
            found.chosen[name] |= {key: _shown(value) for key, value in changes.items()}
            try:
                candidate = model.replace(candidates={}, **changes)
                if (reading := _reading(candidate, changes)) not in surveys:
                    # Rows that lack a covariate of any candidate are left out of all.
                    surveys[reading] = candidate.replace(candidates=every).survey(data)
                survey = surveys[reading]
                unused.append(_unused_priors(candidate, survey))
                candidate = candidate.replace(priors={k: v for k, v in model.priors.items() if k not in unused[-1]})
                found.fittings[name] = Fitting.bound(candidate, survey, options, data_source(model, data))
                alike.setdefault(reading, []).append(name)
            except InputError as error:
                found.failures[name] = str(error)
        for names in alike.values():
            found.fittings.update(_sharing({name: found.fittings[name] for name in names}, options))
        shed += [key for key in model.priors if unused and all(key in own for own in unused)]
    if not found.fittings:
        raise InputError(f"No candidate can be fitted. {next(iter(found.failures.values()))}")
    if shed:
        raise InputError(f"[priors] names {listing(shed)}, which no candidate has. Correct its name, or remove it.")
    return found


def _lists(model: Family) -> dict[str, list[Any]]:
    fields = {each.name: each for each in dataclasses.fields(model) if each.name not in (*TABLES, "fixed", "derived")}
    lists = {}
    for key, values in model.declared("candidates").items():
        if key not in fields:
            raise InputError(f"[candidates] names {key}, which is no formula or option here. {choices(key, fields)}")
        if isinstance(values, str) or not isinstance(values, Sequence) or not values:
            raise InputError(f'{key} under [candidates] must be a list in brackets, as in p = ["~ 1", "~ time"].')
        texts = ["".join(_shown(value).lstrip("~ ").split()) for value in values]
        if len(set(texts)) < len(texts):
            raise InputError(f"{key} under [candidates] has {max(texts, key=texts.count)} twice. List each value once.")
        # TOML has no way to write that something is left out.
        may_lack = fields[key].default is None and "none" not in fields[key].metadata.get("allowed", ())
        lists[key] = [None if may_lack and str(value).strip().casefold() == "none" else value for value in values]
    return lists


def _shown(value: Any) -> str:
    return str(value).lower() if isinstance(value, bool | None) else str(value).strip()


def _reading(candidate: Family, changes: Mapping[str, Any]) -> str:
    """What may bear on how the data are read. In our families, an option may and a formula's terms do not."""
    is_ours = is_built_in(type(candidate))
    return repr(
        [(key, "~" if is_ours and str(each).lstrip().startswith("~") else each) for key, each in changes.items()]
    )


def _every_formula(model: Family, models: Mapping[str, Family], lists: Mapping[str, Any]) -> dict[str, list[str]]:
    """For each formula of the family, all that any model of the set has in its place."""
    keys = [each.name for each in dataclasses.fields(model) if each.metadata.get("formula")]
    alike = {title: vars(other) for title, other in models.items() if type(other) is type(model)}
    every = {key: [text for title, own in alike.items() for text in lists[title].get(key, [own[key]])] for key in keys}
    return {key: sound for key, texts in every.items() if (sound := [t for t in texts if _is_sound(t, key)])}


def _is_sound(text: object, key: str) -> bool:
    try:
        parse_formula(text, key)
    except InputError:  # It fails its own candidates, and no others.
        return False
    return True


def _sharing(fittings: dict[str, Fitting], options: dict[str, Any]) -> dict[str, Fitting]:
    """Candidates that differ in formulas alone, each with the programs of one study that has all their terms.

    That study is slower to compute, which large data or long runs would not repay.
    """
    cells = sum(each.size for each in next(iter(fittings.values())).survey.arrays().values())
    if options.get("method") == MAXIMUM:
        larger = _with_every_term([*fittings.values()]) if cells <= MOST_SHARED_CELLS else None
        return {name: dataclasses.replace(each, larger=larger) for name, each in fittings.items()}
    is_brief = cells * options["chains"] * options["draws"] <= MOST_SHARED_CELL_DRAWS
    larger = _with_every_term([*fittings.values()]) if is_brief and options["precision"] == "double" else None
    found = {} if larger is None else stand_ins({name: each.study for name, each in fittings.items()}, larger)
    return {name: dataclasses.replace(each, stand_in=found.get(name)) for name, each in fittings.items()}


def _with_every_term(fittings: Sequence[Fitting]) -> Study | None:
    model, survey = fittings[0].model, fittings[0].survey
    if len(fittings) < 2 or model.declared("fixed") or type(fittings[0].study).stands_for is Study.stands_for:
        return None
    formulas = {}
    for key in (each.name for each in dataclasses.fields(model) if each.metadata.get("formula")):
        if texts := dict.fromkeys(text.rpartition("~")[2] for each in fittings if (text := vars(each.model)[key])):
            formulas[key] = "~" + " + ".join(texts)
    priors = {f"{name}_coef": "Normal(0, 1)" for name in fittings[0].study.predictors}
    with suppress(InputError), runtime.computing():
        return model.replace(**formulas, priors=priors, derived={}).bind(survey).for_maximum()
    return None


def _unused_priors(model: Family, survey: Survey) -> list[str]:
    """A prior on a term that only some candidates have is for those."""
    if not model.priors:
        return []
    priors = Priors(model.priors, model.declared("fixed"))
    with runtime.computing():
        model.study(survey, priors)
    return priors.unused
