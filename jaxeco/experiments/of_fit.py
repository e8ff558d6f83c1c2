"""How often is this fit's interval right? Its own survey is simulated from its own estimates, and fitted as it was."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxeco.errors import InputError
from jaxeco.experiments.chunks import Chunks
from jaxeco.experiments.engine import Options, Outcome
from jaxeco.experiments.experiment import Design
from jaxeco.fitting.fit import Fit
from jaxeco.inference import runtime
from jaxeco.inference.maximum.estimates import estimates_at
from jaxeco.inference.maximum.likelihood import Likelihood
from jaxeco.inference.maximum.profile import profiled
from jaxeco.inference.maximum.search import search
from jaxeco.inference.maximum.stencil import LEVEL
from jaxeco.inference.trial import Trial, simulate_dataset
from jaxeco.progress import progress
from jaxeco.results.fitted import Fitted
from jaxeco.terms.node import Arrays

MOST_TRUTHS = 1000
MAXIMA_IN_A_CHUNK = 25


def is_fit(given: Any) -> bool:
    return isinstance(given, Fit) or (isinstance(given, str | os.PathLike) and Path(given).is_dir())


def design_of(fit: Fitted, options: Options, level: float, wald: bool) -> Design:
    """Each data set takes the next of some draws, in an order that the seed alone decides."""
    study = fit.study
    if fit.is_maximum and (wald or options.client is not None or (fit.run.get("profile") and level != LEVEL)):
        raise InputError(
            "A maximum likelihood fit is tested with its own intervals, on this machine. Leave out wald, the "
            "scheduler and, if the intervals are profiles, the level."
        )
    picks = np.random.default_rng(options.seed).permutation(fit.picks(1 if fit.is_maximum else MOST_TRUTHS))
    truths = {name: fit.draws[name][np.divmod(picks, fit.shape[1])].astype(float) for name in study.parameters}
    try:
        with runtime.computing():
            ready = study.ready_to_replicate(truths)
            trial = Trial.of(study, study, {name: each[0] for name, each in truths.items()}, options.draws, level, wald)
    except InputError as error:
        raise InputError(
            f"This fit cannot be simulated from, and its interval should not be trusted. {error}"
        ) from None
    return Design(fit.survey, study, trial.replace(source=ready, truths=truths))


def run_maxima(trials: Sequence[Trial], options: Options, chunks: Chunks, profile: bool) -> Outcome:
    """As `run_trials`, with each data set fitted by maximum likelihood."""
    clock, parts = runtime.Clock(), chunks.saved(0, 0)
    missing = np.setdiff1d(np.arange(options.datasets), np.concatenate([[], *(part["index"] for part in parts)]))
    resumed, size = options.datasets - len(missing), options.chunk or MAXIMA_IN_A_CHUNK
    with progress("Data sets", options.datasets, options.quiet, resumed) as advance, runtime.computing():
        for start in range(0, len(missing), size):
            records = [
                _maximum(trials[0], options.seed, int(index), profile) for index in missing[start : start + size]
            ]
            parts.append({name: np.array([record[name] for record in records]) for name in records[0]})
            chunks.save(0, 0, parts[-1])
            advance(len(records))
    order = np.argsort(np.concatenate([part["index"] for part in parts]))
    joined = {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}
    return Outcome([joined], clock.read(), 1.0, resumed)


def _maximum(trial: Trial, seed: int, index: int, profile: bool) -> Arrays:
    arguments = trial.source, trial.truth, runtime.key_for(seed), np.int32(index)
    observed, values = runtime.run(simulate_dataset, *arguments)
    truth = [np.ravel(values.get(name, np.full(size, np.nan))) for name, size in trial.source_layout]
    likelihood, ends = Likelihood(trial.fitted, observed), np.full((3, len(trial.rows)), np.nan)
    try:
        found = estimates_at(likelihood, summit := search(likelihood, seed), seed, level=trial.level)
        if profile:
            limits = profiled(likelihood, summit, found, 1.0)
            found.table.loc[limits.index, limits.columns] = limits
        ends = found.table.reindex(trial.rows)[["estimate", "low", "high"]].to_numpy(float).T
    except (InputError, np.linalg.LinAlgError):  # As where nothing was seen. It counts as a miss.
        pass
    return {
        "index": index,
        "truth": np.append(np.concatenate(truth), np.nan),
        **dict(zip(("mean", "low", "high"), ends, strict=True)),
        "failed": np.isnan(ends[0]).all(),
        "attempt": 0,
    }
