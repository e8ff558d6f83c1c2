"""One simulated data set, as a table that the family reads."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.data.simulated import marked
from jaxeco.experiments.truth import resolve_truth
from jaxeco.families.model_file import as_model
from jaxeco.inference import runtime
from jaxeco.inference.trial import simulate_dataset
from jaxeco.results.fitting import print_priors


def simulate(
    model: Any, design: Any = None, *, truth: Mapping[str, Any] | None = None, seed: int = 0, quiet: bool = True
) -> pd.DataFrame:
    """Simulate on `design`, which is data or the keys of [design]. What `truth` leaves out is drawn from the prior.

    The true values are in the table's `attrs["truth"]`. It is the first data set of an experiment with this seed.
    """
    model = as_model(model)
    model = model.replace(truth={**model.truth, **(truth or {})})
    with runtime.computing():
        survey = model.survey_to_simulate(design)
        study = model.bind(survey)
        fixed = resolve_truth(model.truth, study)
        ready = study.ready_to_simulate(fixed)
        observed, values = runtime.run(simulate_dataset, ready, fixed, runtime.key_for(seed), np.int32(0))
    if not quiet:
        print_priors(study.priors)
    table = marked(model.as_table(survey, observed), model.data)
    table.attrs["truth"] = {
        row: float(value)
        for name, quantity in study.quantities().items()
        if name in values
        for row, value in zip(quantity.rows(name), np.ravel(values[name]), strict=True)
    }
    return table
