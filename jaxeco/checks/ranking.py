"""Maxima ranked by AICc, or by QAICc (Burnham and Anderson 2002, Model Selection and Multimodel Inference)."""

from collections.abc import Mapping
from itertools import combinations, permutations

import numpy as np
import pandas as pd
from scipy.special import softmax

from jaxeco.checks.likeness import refuse_other_units
from jaxeco.errors import Caution, InputError, listing
from jaxeco.results.fitted import Fitted
from jaxeco.results.maximum import criteria
from jaxeco.terms.formulas.nesting import embedding

BELOW = 0.01
"""How far a log-likelihood may lie under that of a nested model, as when both creep towards one boundary."""
INHERITED = ("not_converged", "several_maxima")


def ranking(fits: Mapping[str, Fitted], c_hat: float, estimated: bool) -> tuple[pd.DataFrame, list[Caution]]:
    """A c-hat that was `estimated` counts as a parameter."""
    refuse_other_units(fits, {name: str(_size(fit)) for name, fit in fits.items()})
    names, size = pd.Index(list(fits), name="name"), _size(next(iter(fits.values())))
    table = pd.DataFrame([fit.run for fit in fits.values()], names)[["log_likelihood", "parameters"]].copy()
    table["aic"], table["aicc"] = criteria(table["log_likelihood"], table["parameters"], size)
    if c_hat > 1:
        table["qaic"], table["qaicc"] = criteria(table["log_likelihood"], table["parameters"] + estimated, size, c_hat)
    # Without units to count there is no correction for small samples.
    score = table[table.columns[-2 if np.isnan(size) else -1]]
    if not np.isfinite(score).any():
        raise InputError(f"Each model has too many parameters for AICc with a sample size of {size:g}. Simplify them.")
    table = table.assign(delta=score - score.min(), weight=softmax(-score / 2))
    cautions = _cautions(fits) + _too_large(list(score.index[np.isinf(score)]), size)
    return table.sort_values("delta", kind="stable"), cautions


def _size(fit: Fitted) -> float:
    return float(np.nan if fit.run["sample_size"] is None else fit.run["sample_size"])


def _too_large(names: list[str], size: float) -> list[Caution]:
    message = f"{listing(names, 6)}: a sample size of {size:g} is too small for AICc, so the weight is 0. Leave it out."
    return [Caution("too_many_parameters", message)] if names else []


def _cautions(fits: Mapping[str, Fitted]) -> list[Caution]:
    cautions = []
    for name, nested in below_nested(fits).items():
        message = (
            f"{name}: its log-likelihood is below that of {nested}, which is a special case of it. So its maximum was "
            "not found, and it is ranked too low. Try another seed, or scale its covariates."
        )
        cautions.append(Caution("below_nested", message))
    for (one, mine), (other, theirs) in combinations(((name, fit.run) for name, fit in fits.items()), 2):
        is_alike = abs(mine["log_likelihood"] - theirs["log_likelihood"]) < BELOW
        if is_alike and _is_within(fits[one], fits[other]) and _is_within(fits[other], fits[one]):
            message = f"{one} and {other} are one model in two spellings, so it has twice its weight. Leave one out."
            cautions.append(Caution("same_model", message))
    for name, fit in fits.items():
        cautions += [Caution(code, f"{name}: {text}") for code, text in fit.warnings if code in INHERITED]
    for code, key, place in (("boundary", "boundary", "on a boundary"), ("not_identified", "ridge", "on a ridge")):
        if found := [f"{name} ({listing(fit.run[key], 3)})" for name, fit in fits.items() if fit.run[key]]:
            message = (
                f"Estimates {place} have no standard error in: {listing(found, 8)}. The ranking allows for that. An "
                "average that rests on them has none either: use simpler models for it, or posteriors."
            )
            cautions.append(Caution(code, message))
    return cautions


def below_nested(fits: Mapping[str, Fitted]) -> dict[str, str]:
    """The fits that are worse than a special case of themselves, each with such a case."""
    return {
        name: nested
        for (name, fit), (nested, other) in permutations(fits.items(), 2)
        if fit.run["log_likelihood"] < other.run["log_likelihood"] - BELOW and _is_within(other, fit)
    }


def _is_within(small: Fitted, large: Fitted) -> bool:
    """Whether they differ in formulas alone, and each of the first's is a special case of the second's."""
    options = [
        {key: None if str(value).lstrip().startswith("~") else value for key, value in fit.run["model"].items()}
        | {"data": None, "derived": None}
        for fit in (small, large)
    ]
    mine, theirs = small.study.predictors, large.study.predictors
    changed = {key for key in options[0] if small.run["model"].get(key) != large.run["model"].get(key)}
    if options[0] != options[1] or mine.keys() != theirs.keys() or not changed <= {*mine, "data", "derived"}:
        return False
    return all(embedding(theirs[name], mine[name]) is not None for name in changed & mine.keys())
