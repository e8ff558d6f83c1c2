"""The models: NAME.py declares a family, in pure JAX and NumPyro."""

from importlib import import_module

from jaxeco.errors import InputError, choices
from jaxeco.families.family import REGISTRY, Family

BUILT_IN = (
    "closed",
    "loglinear",
    "misidentification",
    "two_sided",
    "cjs",
    "recovery",
    "jolly_seber",
    "occupancy",
    "dynamic_occupancy",
    "community",
    "cooccurrence",
    "distance",
    "harvest",
)
"""Each is the name of a family and of its module, which is imported when it is first asked for."""


def family_named(name: object) -> type[Family]:
    wanted = str(name).strip().casefold().replace("-", "_")
    if wanted in BUILT_IN:
        import_module(f"{__name__}.{wanted}")
    if wanted not in REGISTRY:
        raise InputError(f"There is no family {name!r}. {choices(name, dict.fromkeys([*BUILT_IN, *REGISTRY]))}")
    return REGISTRY[wanted]
