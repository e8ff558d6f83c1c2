"""Families by name. A built-in one is imported when it is first asked for."""

from jaxeco.catalogue import FAMILY_HOMES, imported
from jaxeco.errors import InputError, choices
from jaxeco.protocol.family import REGISTRY, Family

BUILT_IN = tuple(FAMILY_HOMES)


def family_named(name: object) -> type[Family]:
    wanted = str(name).strip().casefold().replace("-", "_")
    if wanted in BUILT_IN:
        imported(FAMILY_HOMES[wanted])
    if wanted not in REGISTRY:
        raise InputError(f"There is no family {name!r}. {choices(name, dict.fromkeys([*BUILT_IN, *REGISTRY]))}")
    return REGISTRY[wanted]
