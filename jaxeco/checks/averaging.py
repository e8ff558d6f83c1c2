"""Posterior probabilities of models of one closed population, and its size averaged over them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from jaxeco.checks.evidence import log_evidence
from jaxeco.checks.likeness import first_unlike
from jaxeco.errors import Caution, InputError, whole_number
from jaxeco.results import storage
from jaxeco.results.fitted import Fitted
from jaxeco.results.summary import as_text, spread, whole_mode
from jaxeco.sums.population import PopulationSize
from jaxeco.terms.formulas.predictor import parts_of

FEWEST_DRAWS = 400
DRAWS_A_PARAMETER = 10
LEAST_PROBABILITY = 0.01
"""A model that is less likely than this does not pass on the warnings that are about its N alone."""
LARGEST_ERROR = 0.02


@dataclass(frozen=True, eq=False)
class Average:
    """`models` has a row for each model, and `draws` holds the averaged population sizes by the name of their row."""

    models: pd.DataFrame
    draws: dict[str, np.ndarray]
    warnings: list[Caution]
    _summary: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """The averaged sizes. `mcse` includes the error of the models' probabilities."""
        return self._summary.copy()

    def __repr__(self) -> str:
        return f"{as_text(self.models)}\n\nAveraged over the models:\n{as_text(self._summary)}"


def averaged(fits: Mapping[str, Fitted], given_weights: Any, seed: int) -> Average:
    weights = _prior_weights(given_weights, list(fits))
    _refuse_unlike(fits)
    generator = np.random.default_rng(whole_number(seed, "seed"))
    evidence, errors = np.array([log_evidence(fit, generator) for fit in fits.values()]).T
    chances = softmax(evidence + np.log(weights))
    slopes = np.diag(chances) - np.outer(chances, chances)
    draws, rows = {}, {}
    sizes = [_sizes(fit) for fit in fits.values()]
    for row in sizes[0]:
        means, mcses = np.array([fit.summary.loc[row, ["mean", "mcse"]] for fit in fits.values()], float).T
        sds, mean = np.array([fit.summary.loc[row, "sd"] for fit in fits.values()], float), chances @ means
        draws[row] = _mixed([own[row] for own in sizes], chances)
        rows[row] = {
            **{column: float(value) for column, value in spread(draws[row], True).items()},
            "mean": mean,
            "sd": np.sqrt(chances @ (sds**2 + (means - mean) ** 2)),
            "mode": whole_mode(draws[row]),
            "mcse": np.sqrt(np.sum((chances * mcses) ** 2 + (means @ slopes * errors) ** 2)),
        }
    total = list(sizes[0])[-1]
    columns = {
        "prior_weight": weights,
        "probability": chances,
        "probability_mcse": np.sqrt(slopes**2 @ errors**2),
        "log_evidence": evidence,
        "log_evidence_mcse": errors,
        f"{total}_mean": [fit.summary.loc[total, "mean"] for fit in fits.values()],
    }
    models = pd.DataFrame(columns, pd.Index(list(fits), name="name"))
    summary = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="name"))
    return Average(models, draws, _cautions(fits, models), summary)


def _sizes(fit: Fitted) -> dict[str, np.ndarray]:
    """The draws of each row of N, and last those of the whole population."""
    return {
        row: values
        for name in ("N", "N_total")
        if name in fit.draws
        for row, values in zip(
            fit.quantities[name].rows(name), fit.draws[name].reshape(-1, fit.quantities[name].size).T, strict=True
        )
    }


def _mixed(draws: Sequence[np.ndarray], chances: np.ndarray) -> np.ndarray:
    """Evenly spaced quantiles of the mixture, which add no noise of their own."""
    weights = np.concatenate([np.full(len(own), chance / len(own)) for own, chance in zip(draws, chances, strict=True)])
    count = max(map(len, draws))
    return np.quantile(np.concatenate(draws), (np.arange(count) + 0.5) / count, weights=weights, method="inverted_cdf")


def _prior_weights(given: Any, names: list[str]) -> np.ndarray:
    if isinstance(given, Mapping):
        given = [given[name] for name in names] if set(given) == set(names) else []
    try:
        weights = np.ones(len(names)) if given is None else np.array(given, float)
    except (TypeError, ValueError):
        weights = np.zeros(0)
    if weights.shape != (len(names),) or not np.all((weights > 0) & np.isfinite(weights)):
        raise InputError(f"Give one positive weight for each model: {', '.join(names)}.")
    return weights / weights.sum()


def _refuse_unlike(fits: Mapping[str, Fitted]) -> None:
    for name, fit in fits.items():
        if fit.is_maximum:
            raise InputError(
                f"{name} is a maximum likelihood fit. To average such models by AICc, list them under [candidates], "
                "or give their model files to compare, with the method ml."
            )
        study = fit.study
        if study.explained is None:
            raise InputError(f"{name} is a {fit.model.name} fit, which has no marginal likelihood to be averaged by.")
        if study.gibbs_blocks:
            raise InputError(f"{name} selects its own terms, so it is an average already. Fit its models one by one.")
        if fit.run["chains"] * fit.run["draws"] < (needed := max(FEWEST_DRAWS, DRAWS_A_PARAMETER * study.size)):
            raise InputError(f"{name} has too few draws for a marginal likelihood. Fit it with {needed:,} or more.")
    explained = {name: storage.fingerprint(fit.study.explained, list(_sizes(fit))) for name, fit in fits.items()}
    if pair := first_unlike(explained):
        raise InputError(
            f"{pair[0]} and {pair[1]} explain different things, so their marginal likelihoods cannot be compared. Give "
            "both the same groups and conditional, and the same columns under [covariates], used in p or not."
        )
    kinds = {name: size.kind for name, fit in fits.items() for size in parts_of(fit.study, PopulationSize)}
    # The arbitrary constant of 1/N cancels if every model has it. Under Flat, the sum over N may be infinite.
    for name, kind in kinds.items():
        if kind == "Flat" or (kind == "Reciprocal" and len(set(kinds.values())) > 1):
            raise InputError(
                f"{name} has the improper prior {kind} on N, which makes these model probabilities meaningless. Give "
                'every model a proper prior, such as N = "DiscreteUniform(0, 500)", or give every one Reciprocal.'
            )


def _cautions(fits: Mapping[str, Fitted], models: pd.DataFrame) -> list[Caution]:
    cautions = [
        Caution(code, f"{name}: {message}")
        for (name, fit), chance in zip(fits.items(), models["probability"], strict=True)
        for code, message in fit.warnings
        if chance >= LEAST_PROBABILITY or code in ("divergences", "not_converged")
    ]
    if (error := models["probability_mcse"].max()) > LARGEST_ERROR:
        message = f"The models' probabilities have a Monte Carlo error of up to {error:.2g}. Fit with more draws."
        cautions.append(Caution("not_converged", message))
    return cautions
