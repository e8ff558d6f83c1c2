"""One simulated data set, as a table that the family reads."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.data.simulated import marked
from jaxeco.data.survey import Survey
from jaxeco.errors import InputError, listing
from jaxeco.experiments.truth import overridden, resolve_truth
from jaxeco.fitting.run import describe, print_priors
from jaxeco.inference import runtime
from jaxeco.inference.trial import simulate_dataset
from jaxeco.progress import say
from jaxeco.protocol.family import Family
from jaxeco.protocol.lending import MASKS
from jaxeco.protocol.model_file import as_model

MOST_SURVEYS_SHOWN = 6


def simulate(
    model: Any,
    data: Any = None,
    *,
    design: Any = None,
    truth: Mapping[str, Any] | None = None,
    seed: int = 0,
    quiet: bool = True,
) -> pd.DataFrame:
    """Simulate one data set. What `truth` leaves out is drawn from the prior.

    `data` is a path, a DataFrame, an array or the keys of [data] with a file, in the place of the model's own. `design`
    holds keys that are added to the model's [design]. Either may be the second argument, and both may be given.

    The true values are in the table's `attrs["truth"]`. It is the first data set of an experiment with this seed.
    """
    model = as_model(model)
    model = model.replace(truth=overridden(model.truth, truth))
    with runtime.computing():
        survey = survey_of(model, data, design)
        study = model.bind(survey)
        fixed = resolve_truth(model.truth, study)
        ready = study.ready_to_simulate(fixed)
        observed, values = runtime.run(simulate_dataset, ready, fixed, runtime.key_for(seed), np.int32(0))
    if not quiet:
        print_survey(survey)
        print_priors(study.priors)
    table = marked(model.as_table(survey, observed), model.data)
    table.attrs["truth"] = {
        row: float(value)
        for name, quantity in study.quantities().items()
        if name in values
        for row, value in zip(quantity.rows(name), np.ravel(values[name]), strict=True)
    }
    return table


def survey_of(model: Family, data: Any, design: Any, varied: Mapping[str, Any] | None = None) -> Survey:
    """The survey that the arguments of `simulate`, `calibrate` and `coverage` describe."""
    if model.declared("candidates"):
        raise InputError("[candidates] lists several models, and this takes one. Write its formulas in their place.")
    if design is not None and (not isinstance(design, Mapping) or "file" in design):
        if data is not None:
            raise InputError('With data, design must hold keys of [design], such as {"sites": 50}, and not more data.')
        data, design = design, None
    return model.survey_to_simulate(data, {**(design or {}), **(varied or {})})


def print_survey(*surveys: Survey) -> None:
    lines = list(dict.fromkeys(map(_described, surveys)))
    for line in lines[:MOST_SURVEYS_SHOWN]:
        say(f"Simulating {line}")
    if len(lines) > MOST_SURVEYS_SHOWN:
        say(f"and {len(lines) - MOST_SURVEYS_SHOWN:,} more surveys")


def _described(survey: Survey) -> str:
    """Its sizes, and what it may have taken from the data."""
    parts = [describe(survey).removesuffix(": ")]
    for mask in (survey.observed[name].values for name in MASKS if name in survey.observed):
        parts.append("no gaps" if mask.all() else f"gaps in {100 * (1 - mask.mean()):.2g}% of the cells")
    if "occasion" in survey.coords and set(intervals := survey.facts.get("intervals", [])) - {1}:
        parts.append(f"intervals {listing(f'{each:g}' for each in intervals)}")
    return "; ".join(parts)
