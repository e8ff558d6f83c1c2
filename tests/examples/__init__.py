"""The table of cases behind the generic tests and the calibration campaign: one module for each built-in family.

A module defines

    EXAMPLES     a list of Example that covers every option. The first gets the slow tests too.
    PLANTED      (model, wrong model): fitting the second to the first one's simulations must fail calibration.
    enumerated   () -> (model, data, oracle) for a tiny survey. oracle(params) is the log-likelihood, up to a constant,
                 summed over the latents by brute force in NumPy.
    outcomes     () -> (model, data) in which the units hold each possible outcome of one unit once.
                 It may add a third item, a weight for each entry of `pointwise`, such as those of a quadrature.

It may also define CORNERS, the designs for the sweep of default priors (see corners.py), and SLIPS, the bugs that the
campaign plants in its source (see slips.py).

A family whose likelihood has no such form sets the function to None, and says beside it which test stands in.
"""

from dataclasses import dataclass
from importlib import import_module

from jaxeco.protocol.family import Family
from jaxeco.protocol.registry import BUILT_IN


@dataclass(frozen=True)
class Example:
    """A model with proper priors, and a small survey under [design] or [data]."""

    name: str
    model: Family
    datasets: int = 1000


def module_of(family):
    return import_module(f"{__name__}.{family}")


def all_examples(families=BUILT_IN):
    return {f"{family}-{each.name}": each for family in families for each in module_of(family).EXAMPLES}
