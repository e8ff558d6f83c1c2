"""A study that runs a user's own code: what that code computes, and whether its labels match.

Python's functions read globals that JAX's caches cannot see. So such a study is traced each time that it is bound, and
carries a digest of the trace, which sets it apart in every cache of compilations and in an experiment's folder.
"""

import dataclasses
import hashlib
import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxeco.errors import InputError, choices
from jaxeco.protocol.study import Study
from jaxeco.sums.population import PopulationSize
from jaxeco.terms.node import Arrays


def is_built_in(kind: type) -> bool:
    return kind.__module__.startswith("jaxeco.")


def examined(study: Study) -> Study:
    """The study with its `code`, and with labels that are text."""
    reports = {
        name: dataclasses.replace(one, axes={axis: [*map(str, labels)] for axis, labels in one.axes.items()})
        for name, one in study.reports.items()
    }
    study, digests = study.replace(reports=reports), []

    def traced(function: Callable[..., Any], *arguments: Any) -> Any:
        """The shapes that it returns, or None if it fails."""
        try:
            # A new function each time, since JAX remembers the trace of one that it has met.
            program, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
        except Exception:  # A part may be unwritten, or need a proper prior. It fails again where it is used.
            return None
        digests.append(_digest(program, {}))
        return shapes

    kind = type(study)
    with jax.enable_x64(True):
        key = jax.eval_shape(jax.random.key, 0)
        sizes = [block for block in study.blocks if isinstance(block, PopulationSize)]
        ones = {name: np.ones(one.shape) for block in sizes for name, one in block.reports.items()}
        traced(lambda study, key: study.draw_prior(key, ones), study, key)

        def start(study: Study, key: Any, observed: Arrays) -> tuple[Arrays, Arrays, Any]:
            data = study.prepare(observed)
            return data, *study.constrain(study.first_position(key, data), study.first_hidden(key, data), data)

        def simulate(study: Study, key: Any, params: Arrays) -> tuple[Arrays, Arrays]:
            return study.simulate(key, params)

        values = {name: np.ones(one.shape) for name, one in study.parameters.items()}
        simulated = traced(simulate, study.ready_to_simulate(ones), key, values)
        is_planned = not any(np.size(each) for each in study.observed.values())
        if started := traced(start, study, key, simulated[0] if simulated and is_planned else study.observed):
            data, params, _ = started
            for part in (kind.log_likelihood, kind.pointwise, kind.estimates):
                traced(part, study, params, data)
            traced(kind.sweep, study, key, params, data)
            reported, tallies = traced(kind.report, study, key, params, data), traced(kind.tallies, study, data)
            is_from_scratch = not any(is_built_in(base) for base in kind.mro()[: kind.mro().index(Study)])
            if is_from_scratch and reported is not None and tallies is not None:
                _refuse_wrong_labels(study, reported | tallies)
    return study.replace(code=_digest(digests, {}))


def _refuse_wrong_labels(study: Study, returned: Arrays) -> None:
    title = type(study).__name__
    own = [name for name in returned if name not in study.parameters and not name.startswith("_")]
    for name, quantity in study.reports.items():
        if name not in returned:
            raise InputError(
                f"{title} has {name!r} in reports, but derived, latents and tallies do not return it. "
                f"{choices(name, own)}"
            )
        if returned[name].shape != quantity.shape:
            raise InputError(
                f"{title} returns {name} in the shape {returned[name].shape}, but its Quantity in reports has the "
                f"shape {quantity.shape}. Give it labels for each axis."
            )
    for name in (name for name in own if name not in study.reports):
        raise InputError(
            f"{title} returns {name!r}, which reports does not label. Add a Quantity for it there, or start its name "
            "with an underscore to keep it private."
        )


def _digest(part: Any, seen: dict[int, str]) -> str:
    """A hash of a jaxpr with its constants, the same in any process. Its printed form leaves arrays out."""
    if isinstance(part, list | tuple):
        text = " ".join(_digest(each, seen) for each in part)
    elif hasattr(part, "eqns"):
        if id(part) not in seen:
            seen[id(part)] = _steps(getattr(part, "jaxpr", part), seen) + _digest(getattr(part, "consts", ()), seen)
        text = seen[id(part)]
    elif hasattr(part, "__array__") and not isinstance(part, type):
        is_key = jax.dtypes.issubdtype(part.dtype, jax.dtypes.prng_key)
        text = np.asarray(jax.random.key_data(part) if is_key else part).tobytes().hex()
    else:
        text = type(part).__name__ if callable(part) else re.sub(r"0x[0-9a-f]+", "", repr(part))
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def _steps(jaxpr: Any, seen: dict[int, str]) -> str:
    numbers: dict[Any, int] = {}

    def named(variables: Any) -> list[Any]:
        return [
            (str(one.aval), _digest(one.val, seen) if hasattr(one, "val") else numbers.setdefault(one, len(numbers)))
            for one in variables
        ]

    steps: list[Any] = [named([*jaxpr.constvars, *jaxpr.invars])]
    for step in jaxpr.eqns:
        settings = _digest(sorted(step.params.items()), seen)
        steps.append((step.primitive.name, settings, named(step.invars), named(step.outvars)))
    return repr([*steps, named(jaxpr.outvars)])
