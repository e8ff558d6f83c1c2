"""Frozen dataclasses that JAX can pass through `jit`, so that data sets of one shape share one compilation."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self, dataclass_transform

import jax

Arrays = dict[str, Any]
"""Arrays by name: parameters, observations or latents."""


def static(**options: Any) -> Any:
    """A hashable field that shapes the compiled program."""
    return dataclasses.field(metadata={"kind": "static"}, **options)


def host(**options: Any) -> Any:
    """A field for labels and the like. Compiled code sees None in its place, so it never forces a compilation."""
    return dataclasses.field(metadata={"kind": "host"}, **options)


@dataclass_transform(kw_only_default=True, frozen_default=True, field_specifiers=(static, host))
class Node:
    """Fields hold arrays, or containers and nodes of arrays, unless they are marked `static` or `host`."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, kw_only=True)(cls)
        kinds = {field.name: field.metadata.get("kind", "array") for field in dataclasses.fields(cls)}  # type: ignore[arg-type]
        arrays, statics, hosts = ([name for name in kinds if kinds[name] == k] for k in ("array", "static", "host"))

        def flatten(node: Node) -> tuple[list[Any], tuple[Any, ...]]:
            return [getattr(node, name) for name in arrays], tuple(getattr(node, name) for name in statics)

        def unflatten(fixed: tuple[Any, ...], children: Any) -> Node:
            node = object.__new__(cls)
            node.__dict__.update(zip(arrays + statics, (*children, *fixed), strict=True), **dict.fromkeys(hosts))
            return node

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def fields_of(node: Node, kind: str) -> dict[str, Any]:
    """Those that are "array", "static" or "host"."""
    names = [field.name for field in dataclasses.fields(node) if field.metadata.get("kind", "array") == kind]  # type: ignore[arg-type]
    return {name: getattr(node, name) for name in names}


def changed(tree: Any, kind: type, change: Callable[[Any], Any]) -> Any:
    """`tree` with `change` made to each part of this kind. Unlike JAX's own map, it keeps the `host` fields."""

    def within(part: Any) -> Any:
        if isinstance(part, kind):
            return change(part)
        if not isinstance(part, Node):
            return part
        return part.replace(**{name: changed(own, kind, change) for name, own in fields_of(part, "array").items()})

    return jax.tree.map(within, tree, is_leaf=lambda part: isinstance(part, Node))
