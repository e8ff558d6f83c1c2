"""Whether values of [fixed] on a boundary rule the data out, as "p[3]" = 0 does a capture on occasion 3.

A predictor stands in for 0 or 1 with a large finite logit. Data that are possible have the same likelihood wherever
that stand-in lies, and data that are not become less likely as it moves further out.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.data.survey import Survey
from jaxeco.errors import InputError, listing
from jaxeco.protocol.study import Study
from jaxeco.terms.formulas.grid import Grid
from jaxeco.terms.formulas.predictor import Predictor
from jaxeco.terms.node import Arrays
from jaxeco.terms.priors.fixed import Fixed
from jaxeco.terms.values import stem_of

STARTS, SWEEPS = 5, 200
LEAST_FALL = 0.1


def refuse_ruled_out(study: Study, survey: Survey, fixed: Fixed) -> None:
    suspects = [key for key, values in fixed.given.items() if np.isin(np.abs(values), (0, 1)).any()]
    suspects = [key for key in suspects if not stem_of(key).endswith("_coef")]
    if not suspects:
        return

    def falls(names: set[str], start: int) -> tuple[Any, Any]:
        """How far the log-likelihood, and that of each unit, fall as the stand-ins of these predictors move out."""
        near, far = jax.device_get(_likelihoods(study, _further_out(study, names), study.observed, np.uint32(start)))
        with np.errstate(invalid="ignore"):
            return jax.tree.map(lambda one, other: np.nan_to_num(one - other, nan=np.inf), near, far)

    every = set(map(stem_of, suspects))
    if any(falls(every, start)[0] < LEAST_FALL for start in range(STARTS)):
        return
    guilty = {name for name in every if falls({name}, 0)[0] >= LEAST_FALL} or every
    keys = [
        f"{key} = {listing(f'{value:g}' for value in fixed.given[key].flat)}"
        for key in suspects
        if stem_of(key) in guilty
    ]
    raise InputError(
        f"{_first_place(survey, falls(every, 0)[1])}: the data cannot happen with {listing(keys, 6)} in [fixed]. "
        "Correct the data, or leave that value to be estimated."
    )


def _further_out(study: Study, names: set[str]) -> Study:
    def moved(part: Any) -> Any:
        is_moved = isinstance(part, Predictor) and part.edge is not None and part.design.parameter in names
        return part.replace(edge=2 * part.edge) if is_moved else part

    return jax.tree.map(moved, study, is_leaf=lambda part: isinstance(part, Predictor))


@jax.jit
def _likelihoods(near: Study, far: Study, observed: Arrays, start: Array) -> list[tuple[Array, Array | None]]:
    key, data = jax.random.key(start), near.prepare(observed)
    position, hidden = near.first_position(key, data), near.first_hidden(key, data)

    def sweep(count: Array, hidden: Arrays) -> Arrays:
        swept = near.sweep(jax.random.fold_in(key, count), near.constrain(position, hidden, data)[0], data)
        return {name: jnp.asarray(swept[name], jnp.result_type(old)) for name, old in hidden.items()}

    # The first hidden state is made from the data alone, and may be one that the fixed values rule out.
    hidden = jax.lax.fori_loop(0, SWEEPS, sweep, hidden) if near.has_gibbs else hidden
    params = near.constrain(position, hidden, data)[0]

    def under(study: Study) -> tuple[Array, Array | None]:
        data = study.prepare(observed)
        units = study.pointwise(params, data)
        return study.log_likelihood(params, data), None if units is None else jnp.where(units[1] > 0, units[0], 0)

    return [under(near), under(far)]


def _first_place(survey: Survey, falls: np.ndarray | None) -> str:
    axis = next(iter(survey.coords))
    if falls is None or falls.shape != (survey.size(axis),) or not (falls >= LEAST_FALL).any():
        return survey.name
    units = np.flatnonzero(falls >= LEAST_FALL)
    return Grid.over(survey, axis).place([units[0]], falls.shape) + f" and {len(units) - 1:,} more" * (len(units) > 1)
