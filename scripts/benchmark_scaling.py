"""Does the cost of a gradient grow linearly in sites, seasons, species, animals and occasions?

Each survey is simulated at the size of a public data set, and then with one axis three and ten times as long. Every
site and visit has a covariate of its own, so that no two share a term of the likelihood. The cost is CPU time for one
gradient of the log posterior within a compiled loop, and the least of several repeats. The exponent is that of a power
law through the smallest size and the largest: 1 is linear, and 2 quadratic. It exits 1 if one passes 1.3.
"""

import math
import sys
import time
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from measuring import arguments, markdown, once

import jaxeco as je
from jaxeco.inference import runtime
from jaxeco.protocol.family import Family
from jaxeco.protocol.study import Study
from jaxeco.terms.node import Arrays

MULTIPLES = (1, 3, 10)
MOST_EXPONENT = 1.3
REPEATS, SECONDS_A_REPEAT = 5, 0.2
COVARIATES = {"elev": "Normal(0, 1)", "wind": {"values": "Normal(0, 1)", "by": ["site", "visit"]}}
FORMULAS: dict[str, Any] = {"psi": "~ elev", "p": "~ wind"}
SURVEYS: list[tuple[Family, dict[str, Any], list[str]]] = [
    # The sizes are those of unmarked's widewt, the spotted owls, the Hubbard Brook birds and the mesocarnivores.
    (je.Occupancy(**FORMULAS), {"sites": 237, "visits": 3}, ["sites"]),
    (je.DynamicOccupancy(**FORMULAS, gamma="~ elev"), {"sites": 55, "seasons": 5, "visits": 8}, ["sites", "seasons"]),
    (je.Community(**FORMULAS), {"sites": 373, "species": 12, "visits": 3}, ["sites", "species"]),
    (je.Cooccurrence(**FORMULAS), {"sites": 1437, "species": 3, "visits": 3}, ["sites"]),
    (
        je.Multistate(phi="~ state + mass", p="~ state", states=[*"ABC"]),
        {"releases": 50, "occasions": 6, "covariates": {"mass": "Normal(0, 1)"}},
        ["releases", "occasions"],
    ),
]


def start(study: Study) -> tuple[Arrays, Array]:
    prior_key, data_key, position_key = jax.random.split(jax.random.key(0), 3)
    data = study.prepare(study.simulate(data_key, study.draw_prior(prior_key, {}))[0])
    return data, study.first_position(position_key, data)


def gradients(study: Study, data: Arrays, position: Array, count: Array) -> tuple[Array, Array]:
    def log_density(position: Array) -> Array:
        params, log_prior = study.constrain(position, {}, data)
        return log_prior + study.log_likelihood(params, data)

    def step(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        # Each step needs the last, so that the compiler can drop none of them.
        value, gradient = jax.value_and_grad(log_density)(state[0])
        return state[0] + 1e-12 * gradient, state[1] + value

    return jax.lax.fori_loop(0, count, step, (position, position.sum()))


def microseconds(model: Family, design: dict[str, Any]) -> float:
    with runtime.computing():
        study = model.bind(model.survey_to_simulate({"covariates": COVARIATES} | design))
        inputs = jax.device_put((study, *runtime.run(start, study)))
        program = runtime.compiled(gradients, *inputs, np.int32(1))

        def seconds_each(count: int) -> float:
            began = time.process_time()
            total = float(program(*inputs, np.int32(count))[1])
            if not math.isfinite(total):
                raise SystemExit(f"The log density of {model.name} is not finite at {design}.")
            return (time.process_time() - began) / count

        count = math.ceil(SECONDS_A_REPEAT / min(seconds_each(20) for _ in range(2)))
        return 1e6 * min(seconds_each(count) for _ in range(REPEATS))


def main() -> None:
    parser = arguments(__doc__, "scaling")
    parser.add_argument("--family", choices=[model.name for model, _, _ in SURVEYS], help="measure this one alone")
    given = parser.parse_args()
    rows, exponents = [], []
    for model, design, axes in SURVEYS:
        for axis in axes if given.family in (None, model.name) else ():
            costs = {}
            for multiple in MULTIPLES:
                sized = design | {axis: design[axis] * multiple}
                name = f"{model.name}-{axis}-{multiple}"
                if axis == "occasions":  # The same animals, followed for longer.
                    sized["releases"] = [design["releases"]] * (design["occasions"] - 1)
                costs[f"µs at {multiple}x"] = once(given.out, name, partial(microseconds, model, sized))
            first, *_, last = costs.values()
            exponents.append(math.log(last / first, MULTIPLES[-1]))
            rows.append({"family": model.name, "grown": axis, "from": design[axis], **costs, "exponent": exponents[-1]})
    print(markdown(rows))
    sys.exit(max(exponents) > MOST_EXPONENT)


if __name__ == "__main__":
    main()
