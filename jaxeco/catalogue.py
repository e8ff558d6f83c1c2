"""Where the class of each built-in family lies. Reading this imports no family, and so no JAX."""

from importlib import import_module
from typing import Any

GROUPS = ("closed", "latent", "open", "sites", "distance", "harvest", "spatial")
FAMILY_HOMES = {
    name: f"families.{group}.{home}"
    for group in GROUPS
    for name, home in import_module(f"jaxeco.families.{group}").FAMILIES.items()
}


def imported(home: str) -> Any:
    """The object at a dotted path within the package."""
    module, _, name = home.rpartition(".")
    return getattr(import_module(f"jaxeco.{module}"), name)
