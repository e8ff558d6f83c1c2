"""Priors as text: parsed, never evaluated, and written back so that they parse again."""

import ast
import inspect
import math
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import transforms

from jaxeco.errors import InputError, choices

LONGEST_TEXT = 20_000


def _half_student_t(df: float, scale: float = 1.0) -> dist.Distribution:
    return dist.FoldedDistribution(dist.StudentT(df, 0.0, scale))


def _centred(prior: dist.Distribution) -> dist.Distribution:
    return prior


def _numpyro_builders() -> dict[str, Any]:
    names = [name for name in dist.__all__ if name[0].isupper() and name not in ("Distribution", "ImproperUniform")]
    maps = ("AffineTransform", "ExpTransform", "PowerTransform", "SigmoidTransform", "SoftplusTransform")
    return {name: getattr(dist, name) for name in names} | {name: getattr(transforms, name) for name in maps}


BUILDERS: dict[str, Any] = _numpyro_builders() | {
    "HalfStudentT": _half_student_t,
    "Centred": _centred,
    "Flat": lambda: None,
    "Reciprocal": lambda: None,
}
_BY_FOLDED_NAME = {name.casefold(): name for name in BUILDERS}
TRANSFORMED = "TransformedDistribution"
FIXED = "Fixed"
"""What stands among the priors for a value of [fixed]. It has no text of its own."""
BUILDERS[FIXED] = lambda value: dist.Delta(value)
_WHOLE_ARGUMENTS = ("dimension", "num_steps")
_NOT_STORED = ("validate_args", "domain", "sample_method", "support", "is_sparse")


@dataclass(frozen=True)
class Prior:
    """A distribution's name and its arguments, each a number, a prior or a tuple of them."""

    name: str
    arguments: tuple[tuple[str, Any], ...] = ()

    def __getitem__(self, argument: str) -> Any:
        given = dict(self.arguments)
        if argument in given:
            return given[argument]
        return inspect.signature(BUILDERS[self.name]).parameters[argument].default

    def __str__(self) -> str:
        order = list(inspect.signature(BUILDERS[self.name]).parameters.values())
        words, in_order = [], True
        for position, (argument, value) in enumerate(self.arguments):
            in_order &= order[position].name == argument and order[position].kind != inspect.Parameter.KEYWORD_ONLY
            words.append(_spell(value) if in_order else f"{argument}={_spell(value)}")
        return self.name if self.name in ("Flat", "Reciprocal") else f"{self.name}({', '.join(words)})"

    def build(self, validate: bool = False) -> Any:
        """The NumPyro distribution."""
        with dist.distribution.validation_enabled(True) if validate else nullcontext():
            return BUILDERS[self.name](**{name: _value(name, value, validate) for name, value in self.arguments})


def _value(argument: str, value: Any, validate: bool) -> Any:
    if isinstance(value, Prior):
        return value.build(validate)
    if isinstance(value, tuple):
        if value and isinstance(value[0], Prior):
            return [item.build(validate) for item in value]
        return tuple(map(int, value)) if argument == "event_shape" else np.array(value, float)
    return int(value) if argument in _WHOLE_ARGUMENTS else value


def _spell(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_spell, value))}]"
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e15 else repr(value)
    return str(value)


def as_prior(given: object, key: str) -> Prior:
    """The prior that `given` states, as text or as a NumPyro distribution."""
    try:
        if isinstance(given, Prior):
            return given
        if isinstance(given, dist.Distribution):
            try:
                return _from_object(given)
            except (TypeError, ValueError) as error:
                if isinstance(error, InputError):
                    raise
                raise InputError("its arguments are not all numbers or distributions. Use a simpler one.") from None
        if not isinstance(given, str):
            raise InputError('it must be text such as "Normal(0, 1.5)", or a NumPyro distribution.')
        return _from_text(given)
    except InputError as error:
        shown = type(given).__name__ if isinstance(given, dist.Distribution) else str(given)[:80]
        raise InputError(f"The prior on {key}, {shown!r}, cannot be read: {error}") from None


def _from_text(text: str) -> Prior:
    if len(text) > LONGEST_TEXT:
        raise InputError(f"it is longer than {LONGEST_TEXT:,} characters.")
    try:
        prior = _from_syntax(ast.parse(text.strip(), mode="eval").body)
    except (SyntaxError, RecursionError, MemoryError, OverflowError, UnicodeError):
        prior = None
    except ValueError as error:
        if isinstance(error, InputError):
            raise
        prior = None
    if not isinstance(prior, Prior):
        raise InputError('write a name and its arguments, such as "Normal(0, 1.5)".')
    return prior


def _from_syntax(node: ast.expr) -> Any:
    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool) and math.isfinite(number):
            return float(number)
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=ast.Constant() as operand):
            return _from_syntax(operand) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return tuple(_from_syntax(item) for item in items)
        case ast.Name(id=name):
            return _bound(name, [], {})
        case ast.Call(func=ast.Name(id=name), args=positional, keywords=named) if all(word.arg for word in named):
            keywords = {str(word.arg): _from_syntax(word.value) for word in named}
            return _bound(name, [_from_syntax(item) for item in positional], keywords)
    raise InputError(
        f"{ast.unparse(node)[:40]} is not a finite number, a list or a distribution. Priors are not evaluated."
    )


def _bound(written: str, positional: list[Any], keywords: dict[str, Any]) -> Prior:
    name = _BY_FOLDED_NAME.get(written.casefold())
    if name is None:
        common = ["Normal", "Uniform", "Beta", "Gamma", "HalfNormal", "HalfStudentT", "LogNormal", "DiscreteUniform"]
        near = choices(written, _BY_FOLDED_NAME.values()).partition("Choose from")[0]
        raise InputError(f"there is no distribution {written}. {near}Use a NumPyro name, such as {', '.join(common)}.")
    signature = inspect.signature(BUILDERS[name])
    try:
        if "validate_args" in keywords:
            raise TypeError
        return Prior(name, tuple(signature.bind(*positional, **keywords).arguments.items()))
    except TypeError:
        takes = ", ".join(argument for argument in signature.parameters if argument != "validate_args")
        raise InputError(f"{name} takes ({takes}).") from None


def _from_object(given: Any) -> Any:
    if isinstance(given, dist.ExpandedDistribution | dist.Independent):
        return _from_object(given.base_dist)
    if isinstance(given, list | tuple):
        return tuple(_from_object(item) for item in given)
    if not isinstance(given, dist.Distribution | transforms.Transform):
        numbers = np.asarray(given)
        # By way of text, so that a single-precision 0.1 stays 0.1.
        return float(str(numbers)) if numbers.ndim == 0 else tuple(_from_object(row) for row in numbers)
    name = type(given).__name__
    if BUILDERS.get(name) is not type(given):
        raise InputError(
            f"{name} is not one of NumPyro's own, so it could not be stored with the fit. Use one that is."
        )
    arguments: dict[str, Any] = {}
    for argument, declared in inspect.signature(BUILDERS[name]).parameters.items():
        repeats_a_matrix = argument.endswith(("_matrix", "_tril")) and any(a.endswith("_matrix") for a in arguments)
        value = getattr(given, "base_dist" if argument == "base_distribution" else argument, None)
        is_unset = value is None or (isinstance(value, bool | tuple) and value == declared.default)
        if argument not in _NOT_STORED and not is_unset and not repeats_a_matrix:
            arguments[argument] = _from_object(value)
    return _bound(name, [], arguments)
