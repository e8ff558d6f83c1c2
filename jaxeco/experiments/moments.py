"""Whether the simulated surveys leave the fitted model a posterior, and leave that a mean."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from jaxeco.checks.moments import has_unbounded_count, is_improper, missing_moments, refuse_improper
from jaxeco.data.simulated import marked
from jaxeco.data.survey import Survey
from jaxeco.errors import Caution, InputError, listing
from jaxeco.inference import runtime
from jaxeco.inference.trial import Trial, simulate_dataset
from jaxeco.protocol.family import Family
from jaxeco.protocol.study import Study

SURVEYS_TRIED = 10


def moment_cautions(model: Family, fitted: Family, survey: Survey, trial: Trial, seed: int) -> list[Caution]:
    """From the experiment's first data sets. It is refused if none of them has a posterior."""
    with runtime.computing():
        if not has_unbounded_count(trial.fitted):
            return []
        studies = list(_bound_to_each(model, fitted, survey, trial, seed))
        improper = sum(map(is_improper, studies))
        if studies and improper == len(studies):
            refuse_improper(studies[0], "The simulated surveys")
        lacking = [rows for study in studies if (rows := missing_moments(study).get("mean"))]
    if not lacking:
        return []
    message = (
        f"In {len(lacking)} of the first {len(studies)} simulated surveys the posterior of {listing(lacking[0], 4)} "
        f"has no mean{f', and in {improper} there is no posterior' * bool(improper)}. So its bias and RMSE say little. "
        "Read the coverage and the width, or give the population an upper bound under [priors]."
    )
    return [Caution("no_mean", message)]


def _bound_to_each(model: Family, fitted: Family, survey: Survey, trial: Trial, seed: int) -> Iterator[Study]:
    for index in range(SURVEYS_TRIED):
        truth = {name: each[index % len(each)] for name, each in (trial.truths or {}).items()} or trial.truth
        observed, _ = runtime.run(simulate_dataset, trial.source, truth, runtime.key_for(seed), np.int32(index))
        with suppress(InputError):  # As where no animal was seen.
            yield fitted.bind(model.survey(marked(model.as_table(survey, observed), model.data)))
