"""The alternatives of a sensitivity analysis: those that a user lists, or some chosen for them."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxeco.data.simulated import settings_for
from jaxeco.data.survey import Survey
from jaxeco.errors import InputError
from jaxeco.protocol.family import Family
from jaxeco.protocol.study import Study
from jaxeco.sums.population import PopulationSize
from jaxeco.terms.blocks import beta_shapes
from jaxeco.terms.draws import LARGEST_COUNT
from jaxeco.terms.labels import plain
from jaxeco.terms.priors.text import Prior, as_prior

FACTOR = 2.5
BOUND_FACTOR = 4
SCALED = (
    *("Normal", "HalfNormal", "TruncatedNormal", "LogNormal", "StudentT", "HalfStudentT", "Cauchy", "HalfCauchy"),
    *("TruncatedCauchy", "Logistic", "Laplace"),
)


def named(given: Any) -> dict[str, Any]:
    """Each alternative under its name: a dict of priors, or a model."""

    def is_alternative(value: Any) -> bool:
        return isinstance(value, Mapping | Family | os.PathLike) or str(value).casefold().endswith(".toml")

    if isinstance(given, Mapping) and all(map(is_alternative, given.values())):
        return {str(name): each for name, each in given.items()}
    if isinstance(given, Mapping) and any(isinstance(value, list | tuple) for value in given.values()):
        lists = {key: value if isinstance(value, list | tuple) else [value] for key, value in given.items()}
        given = [{key: prior} for key, priors in lists.items() for prior in priors]
    given = list(given) if isinstance(given, list | tuple) else [given]
    alternatives: dict[str, Any] = {}
    for at, each in enumerate(given, 1):
        if not is_alternative(each):
            raise InputError(f'An alternative is a model, or a dict such as {{"p": "Beta(2, 2)"}}, not {each!r}.')
        if isinstance(each, Mapping):
            name = "; ".join(f"{key} ~ {as_prior(prior, key)}" for key, prior in each.items())
        else:
            name = f"model {at + 1}" if isinstance(each, Family) else Path(each).stem
        alternatives[f"{name} ({at + 1})" if name in alternatives else name] = each
    return alternatives


def with_priors(model: Family, changes: Mapping[str, Any]) -> Family:
    """A new prior on a whole array also replaces those on its elements."""
    changed = {plain(key) for key in changes}
    kept = {
        key: prior for key, prior in model.priors.items() if not {plain(key), plain(key).partition("[")[0]} & changed
    }
    return model.replace(priors=kept | dict(changes))


def on_the_same_data(other: Family, first: Family, data: Any) -> Family:
    """A model that names no file takes the first model's [data], with its own keys before those."""
    if other.layout != first.layout:
        raise InputError(f"the {other.name} family does not model these data as {first.name} does.")
    if isinstance(data, Survey):
        raise InputError("a whole model reads the data in its own way. Give the file or the table, not a Survey.")
    if (own := other.data.get("file")) is None:
        return other.replace(data={**first.data, **other.data})
    files = [settings_for(model.data, data).get("file") for model in (first, other)]
    one, another = (Path(file).resolve() if isinstance(file, str | os.PathLike) else id(file) for file in files)
    if one != another:
        raise InputError(
            f"it reads {own if isinstance(another, Path) else 'a table of its own'}, which the first model does not. "
            "Take file out of its [data], or give all the models their data with --data."
        )
    return other


def automatic(study: Study) -> dict[str, dict[str, str]]:
    """Every prior narrower, every prior wider, and looser priors on population sizes."""
    sizes = {key for block in study.blocks if isinstance(block, PopulationSize) for key in block.priors}
    priors = {key: as_prior(text, key) for key, text in study.priors.items()}
    others = {key: prior for key, prior in priors.items() if key not in sizes}
    size_names = ", ".join(dict.fromkeys(key.partition("[")[0] for key in priors if key in sizes))
    changes = {
        "narrower": {key: spread_by(prior, 1 / FACTOR) for key, prior in others.items()},
        "wider": {key: spread_by(prior, FACTOR) for key, prior in others.items()},
        f"looser on {size_names}": {key: _loosened(prior) for key, prior in priors.items() if key in sizes},
    }
    return {
        name: {key: str(prior) for key, prior in change.items()}
        for name, change in changes.items()
        if any(prior != priors[key] for key, prior in change.items())
    }


def _changed(prior: Prior, digits: int, **values: Any) -> Prior:
    def tidy(value: Any) -> Any:
        return tuple(map(tidy, value)) if np.ndim(value) else float(f"{value:.{digits}g}")

    return Prior(
        prior.name, tuple((dict(prior.arguments) | {key: tidy(value) for key, value in values.items()}).items())
    )


def spread_by(prior: Prior, factor: float, least_shape: float = 0.5, digits: int = 4) -> Prior:
    """The prior with its scale multiplied, or its concentration divided. One of another kind stays as it is."""
    if prior.name == "Centred":
        return Prior("Centred", (("prior", spread_by(prior["prior"], factor, least_shape, digits)),))
    if prior.name in SCALED:
        return _changed(prior, digits, scale=np.multiply(prior["scale"], factor))
    if prior.name == "Exponential":
        return _changed(prior, digits, rate=np.divide(prior["rate"], factor))
    if prior.name == "Gamma":
        return _changed(prior, digits, **{name: np.divide(prior[name], factor) for name in ("concentration", "rate")})
    # Below Jeffreys's one half, nearly all the mass of a probability is at its ends.
    if prior.name == "Dirichlet":
        given = np.array(prior["concentration"])
        return _changed(prior, digits, concentration=np.maximum(given / factor, np.minimum(given, least_shape)))
    if shapes := beta_shapes(prior):
        a, b = (max(shape / factor, min(shape, least_shape)) for shape in shapes)
        return _changed(Prior("Beta"), digits, concentration1=a, concentration0=b)
    if prior.name == "Uniform" and not np.ndim(prior["high"]) and not np.ndim(prior["low"]) and prior["high"] > 1:
        low, high = prior["low"], prior["high"]
        growth = (factor - 1) * (high - low)
        if factor > 1:  # A narrower one might rule the answer out, and show nothing but that.
            return (
                _changed(prior, digits, low=low - growth / 2, high=high + growth / 2)
                if low < 0
                else _changed(prior, digits, high=high + growth)
            )
    return prior


def _loosened(prior: Prior) -> Prior:
    if prior.name == "DiscreteUniform":
        high = min(prior["high"] * BOUND_FACTOR, float(LARGEST_COUNT))
        return Prior(prior.name, (("low", prior["low"]), ("high", high)))
    return Prior("Flat" if prior.name == "Reciprocal" else "Reciprocal")
