"""Which parameters can the data not separate?

The log-probabilities of the units' data are an exhaustive summary of the likelihood (Cole, Morgan and Titterington
2010). Where their Jacobian has a null direction at a typical point, the likelihood is constant along a curve, and
whatever moves along that curve is known only through its prior.
"""

import jax
import numpy as np
from jax import Array

from jaxeco.errors import Caution, listing
from jaxeco.inference import runtime
from jaxeco.inference.chain import Draw
from jaxeco.inference.posterior import is_small
from jaxeco.inference.programs import Program
from jaxeco.inference.stand_in import StandIn
from jaxeco.protocol.study import Study, exhaustive_summary
from jaxeco.terms.node import Arrays

MOST_JACOBIAN_CELLS = 60_000_000
POINTS = 3
STEP = 1e-4
"""For central differences, in posterior standard deviations."""
FLAT = 1e-6
"""Below this ratio to the largest, a singular value is differencing error."""
MOVES = 1e-3


def _probe(study: Study, observed: Arrays, position: Array, hidden: Arrays, *, names: tuple[str, ...]) -> Arrays:
    data = study.prepare(observed)
    params, _ = study.constrain(position, hidden, data)
    if (units := exhaustive_summary(study, params, data)) is None:
        return {}
    values = params | study.derived(params) | {name: pair[0] for name, pair in study.estimates(params, data).items()}
    values = study.with_derived(values)
    return {"units": units, "values": {name: values[name] for name in names if name in values}}


def begin_probing(study: Study, hidden: Arrays) -> Program:
    """Start compiling the check, which a fit does beside its sampler."""
    with runtime.computing():
        arguments, briefly = (study, study.observed, np.zeros(study.size), hidden), is_small(study) and study.size < 50
        return runtime.begun(_probe, *arguments, names=tuple(study.quantities()), briefly=briefly)


def identifiability_cautions(study: Study, draws: Draw, stand_in: StandIn | None = None) -> list[Caution]:
    asked = {block.name for block in study.free_blocks if block.checked} - set(study.uncounted_blocks)
    checked = np.flatnonzero([block.name in asked for block in study.free_blocks for _ in range(block.size)])
    positions = np.asarray(draws.position, float).reshape(draws.energy.size, study.size)
    if not len(checked) or not np.isfinite(positions).all():
        return []
    spread = np.maximum(positions.std(0), 1e-8)
    # At a single point a direction can be flat by chance, as where a probability is all but 0.
    flagged: list[str] | None = None
    for index in np.linspace(0, len(positions) - 1, POINTS).astype(int):
        hidden = {
            name: values.reshape(len(positions), *values.shape[2:])[index] for name, values in draws.hidden.items()
        }
        found = _on_flat_directions(study, positions[index], hidden, spread, checked, stand_in)
        flagged = found if flagged is None else [row for row in flagged if row in found]
        if not flagged:
            return []
    message = (
        f"The data cannot separate {listing(flagged or [], 24)}: other values of these fit exactly as well, so their "
        "posteriors rest on the priors. Do not report them on their own, or constrain them with a simpler formula."
    )
    return [Caution("not_identified", message)]


def _on_flat_directions(
    study: Study,
    position: np.ndarray,
    hidden: Arrays,
    spread: np.ndarray,
    checked: np.ndarray,
    stand_in: StandIn | None = None,
) -> list[str]:
    quantities = study.quantities()
    with runtime.computing():
        probed = study if stand_in is None else stand_in.study
        observed, arrays = jax.device_put((probed.observed, probed))
        program = begin_probing(probed, hidden)

        def at(place: np.ndarray) -> Arrays:
            place = place if stand_in is None else stand_in.padded(place)
            found = jax.tree.map(np.asarray, program(arrays, observed, place, hidden))
            return found | {"values": stand_in.own_values(found["values"])} if stand_in and found else found

        def slope(direction: np.ndarray) -> Arrays:
            ends = (at(position + sign * STEP * direction) for sign in (1, -1))
            with np.errstate(invalid="ignore"):
                return jax.tree.map(lambda ahead, behind: np.nan_to_num((ahead - behind) / (2 * STEP)), *ends)

        first = slope(np.zeros(study.size))
        if not first or first["units"].size * len(checked) > MOST_JACOBIAN_CELLS:
            return []
        slopes = [slope(spread * (np.arange(study.size) == column)) for column in checked]

    jacobian = np.stack([each["units"] for each in slopes], 1)
    square = np.zeros((len(checked),) * 2)
    square[: min(jacobian.shape)] = np.linalg.qr(jacobian, mode="r")
    _, strengths, directions = np.linalg.svd(square)
    flat = directions[strengths <= FLAT * strengths[0]]
    rows = []
    for name in (name for name in quantities if name in first["values"]):
        change = np.stack([each["values"][name].ravel() for each in slopes], 1)
        moves = np.linalg.norm(change @ flat.T, axis=1) > MOVES * np.linalg.norm(change, axis=1)
        rows += [row for row, moved in zip(quantities[name].rows(name), moves, strict=True) if moved]
    return rows
