"""From a model and its data to a checked maximum of the likelihood."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from jaxeco.checks.dispersion import Dispersion, dispersion
from jaxeco.checks.maximum import agreeing, dispersion_cautions, maximum_cautions
from jaxeco.data.survey import Survey
from jaxeco.errors import Caution, InputError, listing
from jaxeco.fitting.forecast import Forecast
from jaxeco.inference import runtime
from jaxeco.inference.maximum.estimates import estimates_at, refuse_too_large
from jaxeco.inference.maximum.likelihood import Likelihood
from jaxeco.inference.maximum.nested import likelihood_within
from jaxeco.inference.maximum.profile import profiled
from jaxeco.inference.maximum.search import STARTS, Summit, search
from jaxeco.protocol.family import Family
from jaxeco.protocol.study import Study
from jaxeco.results.maximum import FittedMaximum, criteria, maximum_tree
from jaxeco.results.stored_model import without_priors
from jaxeco.results.tree import labelled
from jaxeco.results.units import state_means
from jaxeco.terms.labels import Quantity

ESTIMATE = "estimate"


class Maximised(NamedTuple):
    tree: xr.DataTree
    record: dict[str, Any]
    cautions: list[Caution]


def stated_c_hat(given: object) -> float | str:
    if str(given).strip().casefold() == ESTIMATE:
        return ESTIMATE
    try:
        value = float(given) if isinstance(given, str | Real) and not isinstance(given, bool) else math.nan
    except ValueError:
        value = math.nan
    if not 1 <= value < math.inf:
        raise InputError(f'c-hat must be a number of 1 or more, or "{ESTIMATE}", not {given!r}.')
    return value


def study_to_maximise(model: Family, survey: Survey) -> Study:
    if model.priors:  # A model with no maximum should say so, and not that it lacks a prior.
        model.bind(survey).for_maximum()
    try:
        study = without_priors(model).bind_to_fit(survey).for_maximum()
    except InputError as error:
        mend = " A prior needs the posterior, so leave the method out." * (" prior " in str(error))
        raise InputError(f"{error}{mend}") from None
    refuse_too_large(study)
    return study


def maximised(
    model: Family,
    survey: Survey,
    study: Study,
    options: Mapping[str, Any],
    quiet: bool = True,
    larger: Study | None = None,
) -> Maximised:
    """`larger` is a study whose programs may serve in the place of this one's."""
    seed, c_hat, test = options["seed"], options["c_hat"], None
    with runtime.computing("double", runtime.device_for_fit(options["device"], study)):
        likelihood = likelihood_within(study, None if c_hat == ESTIMATE or options["profile"] else larger)
        try:
            summit = search(likelihood, seed, options.get("least_starts", STARTS), Forecast("This fit", "", quiet))
        except InputError as error:
            raise InputError(f"{survey.name}: {error}") from None
        if c_hat == ESTIMATE:
            test = _dispersion(likelihood, summit, seed)
            c_hat = max(test.c_hat, 1.0)
        found = estimates_at(likelihood, summit, seed, c_hat)
        if options["profile"]:
            ends = profiled(likelihood, summit, found, c_hat)
            found.table.loc[ends.index, ends.columns] = ends
        own = study.maximum_cautions({name: values[0] for name, values in found.points.items()})
    cautions = [*maximum_cautions(summit, found, options["profile"]), *(Caution(*entry) for entry in own)]
    cautions += dispersion_cautions(c_hat) if test else []
    if absent := [name for name in model.declared("derived") if name not in found.quantities]:
        message = (
            f"{listing(absent)} in [derived] uses a latent quantity that has no maximum likelihood estimate here, so "
            "it is left out. Fit the posterior for it."
        )
        cautions.append(Caution("undefined", message))
    if model.priors:
        message = (
            f"Maximum likelihood uses no priors, so those on {listing(model.priors, 6)} played no part, and nor did "
            "their bounds. Remove them, or fit the posterior. Known values go under [fixed]."
        )
        cautions.append(Caution("priors_ignored", message))
    aic, aicc = criteria(found.log_likelihood, found.parameters, found.sample_size)
    record = {
        "log_likelihood": found.log_likelihood,
        "parameters": found.parameters,
        "sample_size": int(found.sample_size) if found.sample_size.is_integer() else found.sample_size,
        "aic": aic,
        "aicc": aicc,
        "c_hat": c_hat,
        "goodness_of_fit": test and test._asdict(),
        "starts": [found.log_likelihood + height - summit.height for height, _ in summit.ends],
        "starts_agreeing": agreeing(summit),
        "boundary": found.boundary,
        "ridge": found.ridge,
        "whole_numbers": {name: each.whole for name, each in found.quantities.items()},
    }
    if c_hat > 1:
        counted = found.parameters + bool(test)
        record["qaic"], record["qaicc"] = criteria(found.log_likelihood, counted, found.sample_size, c_hat)
    tree = maximum_tree(found, survey)
    if units := study.quantities("unit"):
        means = found.states
        if len(means) < len(units):
            means = state_means(FittedMaximum(tree, record | {"seed": seed}, survey, model, study)) | means
        smooth = {name: Quantity(each.axes, role="unit") for name, each in units.items()}
        tree["states"] = labelled({name: means[name] for name in units}, smooth, ())
    return Maximised(tree, record, cautions)


def _dispersion(likelihood: Likelihood, summit: Summit, seed: int) -> Dispersion:
    values, study = jax.device_get(likelihood.report(summit.position).values), likelihood.study
    estimate = {name: np.round(values[name]) if each.whole else values[name] for name, each in study.parameters.items()}
    return dispersion(study, summit.position, estimate, seed)
