"""The table [derived]: arithmetic on the rows of the summary, parsed into a tree and never evaluated as code."""

import ast
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxeco.errors import InputError, choices
from jaxeco.terms.labels import Quantity, plain
from jaxeco.terms.links import logit, sigmoid
from jaxeco.terms.node import Arrays

LONGEST_TEXT, DEEPEST = 5_000, 200
RESERVED = ("chain", "draw", "log_likelihood")

Functions = dict[str, Callable[..., Any]]
_OPERATORS: Functions = {"Add": jnp.add, "Sub": jnp.subtract, "Mult": jnp.multiply, "Div": jnp.divide, "Pow": jnp.power}
_OPERATORS |= {"USub": jnp.negative, "UAdd": jnp.positive}
_COMPARISONS: Functions = {"Lt": jnp.less, "LtE": jnp.less_equal, "Gt": jnp.greater, "GtE": jnp.greater_equal}
_COMPARISONS |= {"Eq": jnp.equal}
_ELEMENTWISE: Functions = {"log": jnp.log, "log10": jnp.log10, "exp": jnp.exp, "sqrt": jnp.sqrt, "abs": jnp.abs}
_ELEMENTWISE |= {"logit": logit, "qlogis": logit, "expit": sigmoid, "plogis": sigmoid}
_REDUCTIONS: Functions = {"sum": jnp.sum, "mean": jnp.mean, "prod": jnp.prod, "min": jnp.min, "max": jnp.max}
_WORD = re.compile(r"(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|`(?P<quoted>[^`]+)`|(?P<name>[^\W\d][\w.]*)")


class Step(NamedTuple):
    """A `number`, a `row` as it was written, a `value` (name, flat place or None), or a function of other steps."""

    kind: str
    parts: tuple[Any, ...]


Expressions = tuple[tuple[str, Step], ...]


def parse_derived(given: Mapping[str, Any]) -> Expressions:
    parsed = []
    for name, text in given.items():
        if not (isinstance(name, str) and name.isidentifier()) or name[0] == "_" or name in RESERVED:
            raise InputError(f"{name!r} cannot name a quantity in [derived]. Use a word of your own, such as decline.")
        if not isinstance(text, str) or len(text) > LONGEST_TEXT:
            raise InputError(
                f'{name} in [derived] must be text such as "1 - psi[2020] / psi[2010]", of {LONGEST_TEXT:,} '
                "characters at most."
            )
        try:
            source, rows = _with_stand_ins(text)
            parsed.append((name, _step(ast.parse(source, mode="eval").body, rows, 0)))
        except InputError as error:
            raise InputError(f"{name} in [derived], {text[:80]!r}, cannot be used: {error}") from None
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise InputError(
                f"{name} in [derived], {text[:80]!r}, cannot be read. Check its brackets and signs."
            ) from None
    return tuple(parsed)


def _with_stand_ins(text: str) -> tuple[str, dict[str, str]]:
    """The text with a plain word for each name and number, since `lambda` or `p[F, 3]` would not parse as written."""
    source, rows, at = "", dict[str, str](), 0
    while found := _WORD.search(text, at):
        end = found.end()
        if not found["number"] and text[end:].lstrip().startswith("["):
            end = text.index("[", end) + 1
            while text.count("[", found.end(), end) > text.count("]", found.end(), end):
                end = text.index("]", end) + 1
        word = f"word{len(rows)}"
        rows[word] = (found["quoted"] or found[0]) + text[found.end() : end]
        source, at = f"{source}{text[at : found.start()]} {word} ", end
    return " ".join((source + text[at:]).replace("^", "**").split()), rows


def _step(node: ast.expr, rows: Mapping[str, str], depth: int) -> Step:
    if depth > DEEPEST:
        raise InputError(f"it is more than {DEEPEST} operations deep. Use sum() or prod(), or name its parts.")

    def of(kind: str, *nodes: ast.expr) -> Step:
        return Step(kind, tuple(_step(each, rows, depth + 1) for each in nodes))

    match node:
        case ast.Name(id=word):
            return (
                Step("number", (float(rows[word]),)) if rows[word][0] in ".0123456789" else Step("row", (rows[word],))
            )
        case ast.UnaryOp(op=sign, operand=operand) if type(sign).__name__ in _OPERATORS:
            return of(type(sign).__name__, operand)
        case ast.BinOp(left=left, op=sign, right=right) if type(sign).__name__ in _OPERATORS:
            return of(type(sign).__name__, left, right)
        case ast.Compare(left=left, ops=[test], comparators=[right]) if type(test).__name__ in _COMPARISONS:
            return of(type(test).__name__, left, right)
        case ast.Call(func=ast.Name(id=word), args=arguments, keywords=[]):
            function = rows[word]
            if function not in _ELEMENTWISE | _REDUCTIONS:
                raise InputError(
                    f"{function} is not a listed function. {choices(function, _ELEMENTWISE | _REDUCTIONS)}"
                )
            if not arguments or (function in _ELEMENTWISE and len(arguments) > 1):
                raise InputError(f"{function}() takes one value{' or more' * (function in _REDUCTIONS)}.")
            return of(function, *arguments)
    raise InputError("use rows of the summary, numbers, + - * / ^, one comparison at a time, and listed functions.")


def resolved(parsed: Expressions, reported: Mapping[str, Quantity]) -> tuple[Expressions, dict[str, Quantity]]:
    """The expressions bound to a model's quantities, and their labels. Each may use the ones before it."""
    known = {name: quantity for name, quantity in reported.items() if quantity.role == "summary"}
    bound = []
    for name, step in parsed:
        if name in reported:
            raise InputError(f"[derived] names {name}, which this model has already. Choose another name.")
        try:
            step, axes = _bound(step, known)
        except InputError as error:
            raise InputError(f"{name} in [derived] {error}") from None
        known[name] = Quantity(axes, whole=step.kind in _COMPARISONS)
        bound.append((name, step))
    return tuple(bound), {name: known[name] for name, _ in parsed}


def _bound(step: Step, known: Mapping[str, Quantity]) -> tuple[Step, Any]:
    if step.kind == "number":
        return step, {}
    if step.kind == "row":
        (row,) = step.parts
        if row in known:
            return Step("value", (row, None)), known[row].axes
        name = row.partition("[")[0].strip()
        rows = known[name].rows(name) if name in known else []
        if plain(row) in (spelt := [*map(plain, rows)]):
            return Step("value", (name, spelt.index(plain(row)))), {}
        hint = f" {name} has coefficients here: write it as expit(...) or exp(...) of them." * (
            f"{name}_coef" in known and not rows
        )
        raise InputError(f"uses {row}, which is no row of this model's summary.{hint} {choices(row, rows or known)}")
    parts, axes = zip(*(_bound(part, known) for part in step.parts), strict=True)
    arrays = [] if step.kind in _REDUCTIONS else [own for own in axes if own]
    if any([*map(list, own.values())] != [*map(list, arrays[0].values())] for own in arrays):
        raise InputError("joins two quantities whose labels differ. Name their rows one by one, as in phi[2] * p[3].")
    return Step(step.kind, parts), arrays[0] if arrays else {}


def with_derived(expressions: Expressions, values: Arrays) -> Arrays:
    """One draw's values, and each expression for which they hold all that it needs."""
    for name, step in expressions:
        if needs(step) <= values.keys():
            values = values | {name: _value(step, values)}
    return values


def needs(step: Step) -> set[str]:
    if step.kind in ("number", "value"):
        return {step.parts[0]} if step.kind == "value" else set()
    return set().union(*map(needs, step.parts))


def _value(step: Step, values: Arrays) -> Array:
    if step.kind == "number":
        return jnp.asarray(step.parts[0], float)
    if step.kind == "value":
        whole, place = jnp.asarray(values[step.parts[0]], float), step.parts[1]
        return whole if place is None else whole.ravel()[place]
    parts = [_value(part, values) for part in step.parts]
    if step.kind in _REDUCTIONS:
        return _REDUCTIONS[step.kind](jnp.concatenate([part.ravel() for part in parts]))
    if step.kind in _COMPARISONS:
        return jnp.where(jnp.isnan(parts[0]) | jnp.isnan(parts[1]), jnp.nan, 1.0 * _COMPARISONS[step.kind](*parts))
    return (_OPERATORS | _ELEMENTWISE)[step.kind](*parts)
