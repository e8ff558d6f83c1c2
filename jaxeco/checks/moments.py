"""A posterior that does not exist is refused, and a mean or sd that does not exist is left blank."""

from collections.abc import Iterator

import numpy as np

from jaxeco.errors import InputError, listing
from jaxeco.protocol.study import Study

ORDERS = {"mean": 1, "sd": 2}


def _lacking(study: Study, order: int) -> Iterator[str]:
    quantities = study.quantities()
    for name, limits in study.moment_limits().items():
        if name in quantities:
            each = np.broadcast_to(np.ravel(limits), quantities[name].size)
            yield from (row for row, limit in zip(quantities[name].rows(name), each, strict=True) if limit <= order)


def is_improper(study: Study) -> bool:
    return any(_lacking(study, 0))


def refuse_improper(study: Study, source: str) -> None:
    if not (rows := list(_lacking(study, 0))):
        return
    name = next((row.partition("[")[0] for row in rows if row.partition("[")[0] in study.parameters), None)
    if name is None:
        raise InputError(
            f"{source}: the posterior of {listing(rows, 4)} is improper. Give detection a prior that vanishes at zero."
        )
    prior = next(text for key, text in study.priors.items() if key.partition("[")[0] == name)
    raise InputError(
        f"{source}: under the prior {prior} on {name}, this model's posterior is improper: ever larger populations, "
        "ever harder to detect, fit these data well enough that it has no total, and any number from it would be "
        f'false. Give {name} a bound that you can defend, as in {name} = "DiscreteUniform(0, 5000)" under [priors].'
    )


def missing_moments(study: Study) -> dict[str, list[str]]:
    """The rows of the summary that have no mean, and those that have no sd, as run.json records them."""
    return {column: rows for column, order in ORDERS.items() if (rows := list(_lacking(study, order)))}
