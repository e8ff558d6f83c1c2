"""The shapes of a program's results as JSON, so that a program can be loaded without tracing it.

A node among the results is written as the place of one among the arguments that has its static fields.
"""

import copy
import sys
from typing import Any

import jax
import numpy as np

from jaxeco.inference.signature import Unnamed
from jaxeco.terms.node import Node, fields_of


def nodes_in(tree: Any) -> list[Node]:
    outer = [each for each in jax.tree.leaves(tree, lambda part: isinstance(part, Node)) if isinstance(each, Node)]
    return outer + [inner for each in outer for inner in nodes_in(fields_of(each, "array"))]


def encoded(tree: Any, given: list[Node]) -> Any:
    kind = type(tree)
    if isinstance(tree, jax.ShapeDtypeStruct):
        return ["array", tree.shape, str(tree.dtype)]
    if kind is dict and all(type(key) is str for key in tree):
        return ["dict", {key: encoded(value, given) for key, value in tree.items()}]
    if kind in (tuple, list) or tree is None:
        return [kind.__name__, [encoded(each, given) for each in tree or ()]]
    if isinstance(tree, tuple) and kind.__module__.startswith("jaxeco.") and kind.__name__ == kind.__qualname__:
        return ["record", [encoded(each, given) for each in tree], kind.__module__, kind.__name__]
    for place, node in enumerate(given):
        if type(node) is kind and fields_of(node, "static") == fields_of(tree, "static"):
            return ["node", encoded(fields_of(tree, "array"), given), place]
    raise Unnamed


def decoded(entry: Any, given: list[Node]) -> Any:
    match entry:
        case ["array", shape, dtype]:
            return jax.ShapeDtypeStruct(tuple(shape), np.dtype(dtype))
        case ["dict", parts]:
            return {key: decoded(value, given) for key, value in parts.items()}
        case ["tuple" | "list" as kind, parts]:
            return (tuple if kind == "tuple" else list)(decoded(each, given) for each in parts)
        case ["record", parts, module, name]:
            return getattr(sys.modules[module], name)._make(decoded(each, given) for each in parts)
        case ["node", parts, place]:
            node = copy.copy(given[place])
            vars(node).update(decoded(parts, given))
            return node
    return None
