"""The two tables of counts by which every family of capture histories is checked."""

from jax import Array

from jaxeco.sums.numerics import tally
from jaxeco.terms.labels import Quantity, numbered
from jaxeco.terms.node import Arrays

BY_OCCASION = "captures by occasion"


def capture_labels(occasions: list[str], rows: str = "animals") -> dict[str, Quantity]:
    return {
        f"{rows} by number of captures": Quantity({"captures": numbered(1, len(occasions))}, role="tally"),
        BY_OCCASION: Quantity({"occasion": occasions}, role="tally"),
    }


def capture_counts(captures: Array, weight: Array, rows: str = "animals") -> Arrays:
    caught = captures > 0
    return {
        f"{rows} by number of captures": tally(caught.sum(1), weight, caught.shape[1] + 1)[1:],
        BY_OCCASION: weight @ caught,
    }
