"""The marginal likelihood of a fit by bridge sampling (Meng and Wong 1996, Statistica Sinica 6:831-860)."""

from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.linalg import solve_triangular
from scipy.special import expit

from jaxeco.inference import runtime
from jaxeco.inference.convergence import effective_size
from jaxeco.inference.effort import Effort
from jaxeco.inference.posterior import sample_posterior
from jaxeco.results.fitted import Fitted
from jaxeco.terms.node import Arrays

PROPOSALS_A_DRAW = 4
MOST_ITERATIONS = 1000


def _log_joint(study: Any, observed: Arrays, positions: Array) -> Array:
    data = study.prepare(observed)

    def one(position: Array) -> Array:
        params, log_prior = study.constrain(position, {}, data)
        return log_prior + study.log_likelihood(params, data)

    return jax.lax.map(one, positions) + study.log_constant(data)


def log_evidence(fit: Fitted, generator: np.random.Generator) -> tuple[float, float]:
    """The log marginal likelihood, less a term of the data alone, and its Monte Carlo standard error.

    A fit stores values and not the sampler's coordinates, so its chains are run again from their seed. Their first
    halves give a normal proposal, and their second halves one end of the bridge.
    """
    run, study = fit.run, fit.study
    effort = Effort(run["warmup"], run["thin"], run["target_accept"])
    device = runtime.device_of(run)
    again = sample_posterior(
        study, run["seed"], run["chains"], run["draws"], effort, run["precision"], device, lambda _: None
    )
    early, late = np.array_split(np.asarray(again.draws.position, float), 2, axis=1)
    early, kept = early.reshape(-1, study.size), late.shape[0] * late.shape[1]
    centre, lower = early.mean(0), np.linalg.cholesky(np.atleast_2d(np.cov(early.T)))
    proposed = centre + generator.standard_normal((PROPOSALS_A_DRAW * kept, study.size)) @ lower.T
    positions = np.concatenate([late.reshape(kept, -1), proposed])
    with fit.computing():
        joint = runtime.run(_log_joint, study, study.observed, positions)
    squares = (solve_triangular(lower, (positions - centre).T, lower=True) ** 2).sum(0)
    log_proposal = -(squares + study.size * np.log(2 * np.pi)) / 2 - np.log(np.diag(lower)).sum()
    ratios = np.where(np.isnan(joint), -np.inf, joint) - log_proposal
    return bridge(ratios[:kept].reshape(late.shape[:2]), ratios[kept:])


def bridge(posterior: np.ndarray, proposal: np.ndarray) -> tuple[float, float]:
    """From log(target / proposal) at draws [chain, draw] of the target, and at independent draws of the proposal.

    The error is that of Fruhwirth-Schnatter (2004, Econometrics Journal 7:143-167), which allows for autocorrelation.
    """
    log_odds = np.log(min(float(effective_size(posterior)), posterior.size) / len(proposal))
    estimate = float(np.median(posterior))
    for _ in range(MOST_ITERATIONS):
        ahead, back = expit(proposal - estimate + log_odds), expit(estimate - posterior - log_odds)
        change = np.log(ahead.mean() / back.mean()) - log_odds
        estimate += change
        if abs(change) < 1e-10:
            break
    variance = ahead.var() / ahead.mean() ** 2 / len(ahead) + back.var() / back.mean() ** 2 / effective_size(back)
    return estimate, float(np.sqrt(variance))
