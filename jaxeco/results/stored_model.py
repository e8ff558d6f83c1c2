"""The model of a saved fit: rebuilt from its record, or checked against it."""

import dataclasses
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from jaxeco.data.survey import Survey
from jaxeco.errors import InputError, listing
from jaxeco.inference import runtime
from jaxeco.protocol.family import TABLES, Family
from jaxeco.protocol.model_file import model_from
from jaxeco.protocol.study import Study
from jaxeco.results.storage import as_json

LONGEST_SHOWN = 60


def without_priors(model: Family) -> Family:
    """The model for maximum likelihood. A prior on coefficients also asks for coefficients, and that much is kept."""
    stems = dict.fromkeys(key.partition("[")[0].strip() for key in model.priors)
    return model.replace(priors={stem: "Normal(0, 1)" for stem in stems if stem.endswith("_coef")})


def bound(model: Family, survey: Survey, run: Mapping[str, Any]) -> Study:
    with runtime.computing():
        return without_priors(model).bind(survey).for_maximum() if run.get("method") == "ml" else model.bind(survey)


def rebuilt(run: Mapping[str, Any], survey: Survey, model: Family | None = None) -> tuple[Family, Study]:
    """The model under the priors of the run. It lists only those that were given, unless a default has changed."""
    if model is None:
        try:
            model = model_from(run["model"])
        except InputError as error:
            raise InputError(
                f"This fit's model is defined in Python. Load it with load(folder, model). ({error})"
            ) from None
    if run.get("method") == "ml":
        model = model.replace(priors=run["given_priors"])
        return model, bound(model, survey, run)
    every = run["model"].get("priors", {})
    with runtime.computing():
        with suppress(InputError):
            as_given = model.replace(priors=run.get("given_priors", every))
            if (study := as_given.bind(survey)).priors == every:
                return as_given, study
        spelt_out = model.replace(priors=every)
        return spelt_out, spelt_out.bind(survey)


def other_settings(model: Family, run: Mapping[str, Any]) -> list[str]:
    """The formulas and options in which a model departs from the run's."""
    given, stored = model.settings(), run["model"]
    if given["family"] != stored["family"]:
        return _differences({"family": given["family"]}, {"family": stored["family"]})
    # A setting that a later release added is not in the record.
    added = {each.name: each.default for each in dataclasses.fields(model) if each.default is not dataclasses.MISSING}
    stored = {key: added[key] for key in given if key in added} | stored
    given, stored = ({key: own[key] for key in own if key not in TABLES} for own in (given, stored))
    return _differences(given, stored)


def refuse_other_model(model: Family, run: Mapping[str, Any], survey: Survey, folder: object) -> None:
    """The draws of one model would give wrong predictions and checks under another, and no sign of it."""
    found = other_settings(model, run)
    if not found and run.get("method") != "ml" and model.settings().get("priors", {}) != run.get("given_priors"):
        with runtime.computing():
            found = _differences(model.bind(survey).priors, run["model"].get("priors", {}), "the prior on ")
    if found:
        raise InputError(
            f"{folder} is a fit of another model: {listing(found, 4)}. Give the model that was fitted, or leave it "
            "out. Only a model that is defined in Python is needed, and not for the summary or the draws."
        )


def _differences(given: Mapping[str, Any], stored: Mapping[str, Any], prefix: str = "") -> list[str]:
    def shown(value: Any) -> str:
        return "not set" if value is None else repr(value)[:LONGEST_SHOWN]

    return [
        f"{prefix}{key} was {shown(stored.get(key))} and is {shown(given.get(key))} here"
        for key in {**stored, **given}
        if _meaning(as_json(given.get(key))) != _meaning(stored.get(key))
    ]


def _meaning(value: Any) -> Any:
    """Without the spacing of a formula, or the address at which a function happened to lie."""
    if isinstance(value, dict):
        return {key: _meaning(item) for key, item in value.items()}
    if isinstance(value, str):
        return re.sub(r"\s" if value.lstrip().startswith("~") else r" at 0x\w+", "", value)
    return value
