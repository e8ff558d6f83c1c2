"""Reading a formula: its fixed terms, its `(1 | group)` terms, and a check that it calls only listed functions."""

import ast
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula as FormulaicFormula
from formulaic import SimpleFormula
from formulaic.errors import FormulaicError

from jaxeco.errors import InputError, choices, listing
from jaxeco.terms.formulas.varying import Varying, split_varying

LONGEST_FORMULA = 5_000
MOST_TERMS = 2_000
LARGEST_DEGREE = 100

NUMPY_FUNCTIONS = ("log", "log10", "log2", "log1p", "exp", "sqrt", "abs", "sin", "cos", "minimum", "maximum")
TRANSFORMS = ("I", "C", "scale", "center", "standardize", "poly", "bs", "cr", "cs", "cc")
CONTRASTS = ("treatment", "sum", "helmert", "diff", "poly", "SAS")
CALLABLE = (
    *TRANSFORMS,
    *NUMPY_FUNCTIONS,
    "offset",
    *(f"np.{name}" for name in NUMPY_FUNCTIONS),
    *(f"contr.{name}" for name in CONTRASTS),
)
CONTEXT: dict[str, Any] = {name: getattr(np, name) for name in NUMPY_FUNCTIONS} | {"offset": lambda values: values}

_TOKEN = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"|\d[\w.]*|[\w.]+(?:\s*\()?|[(){}]")
_DOTTED = re.compile(r"(?!contr\.|.*__)[^\W\d]\w*\.[\w.]*")
_KEYWORDS = ("from", "class", "yield", "return", "pass", "global")
_ALIAS = re.compile(r"alias_\d+_of_")
_QUOTED_NAME = re.compile(r"`([^`]*)`")
_FROM_R = {"factor": "C", "as.factor": "C", "as.numeric": "I"}
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.Mod, ast.FloorDiv, ast.BitAnd)


@dataclass(frozen=True, eq=False)
class Formula:
    """
    variables  The columns that each factor of the fixed terms, such as `scale(weight)`, reads.
    aliases    The plain word that stands in the factors for each name such as `wind speed`, which is no Python name.
    slopes     For each random term that has slopes, by its title: the formula of its effects.
    selectors  The columns by which [fixed] picks cells, which a value then depends on though no term has them.
    """

    text: str
    fixed: SimpleFormula
    variables: dict[str, tuple[str, ...]]
    aliases: dict[str, str]
    varying: tuple[Varying, ...]
    slopes: dict[str, "Formula"]
    selectors: tuple[str, ...] = ()

    @property
    def groups(self) -> tuple[tuple[str, ...], ...]:
        return tuple(term.group for term in self.varying)

    @property
    def coordinates(self) -> tuple[str, ...]:
        """The columns of its spatial effect, if it has one."""
        return next((term.group for term in self.varying if term.basis), ())

    @property
    def term_columns(self) -> list[str]:
        formulas = (self, *self.slopes.values())
        return list(dict.fromkeys(name for each in formulas for names in each.variables.values() for name in names))

    @property
    def columns(self) -> list[str]:
        """The columns without which it has no value."""
        return list(dict.fromkeys([*self.term_columns, *self.selectors]))

    @property
    def all_columns(self) -> list[str]:
        return list(dict.fromkeys([*self.columns, *(name for group in self.groups for name in group)]))

    def aliased(self, frame: pd.DataFrame) -> pd.DataFrame:
        names = {alias: written.strip("`") for alias, written in self.aliases.items()}
        return (
            frame.assign(**{alias: frame[name] for alias, name in names.items() if name in frame}) if names else frame
        )

    def as_written(self, text: str) -> str:
        return _ALIAS.sub(lambda found: self.aliases.get(found[0], found[0]), text)


def parse_formula(text: object, parameter: str) -> Formula:
    if not isinstance(text, str):
        raise InputError(
            f'{parameter} must be a formula such as "~ 1", not {text!r}. A known value goes in [fixed], and '
            "one to simulate from in [truth]."
        )
    try:
        return _parse(text)
    except InputError as error:
        raise InputError(f"The formula for {parameter}, {text[:80]!r}, cannot be used: {error}") from None


@lru_cache(maxsize=256)
def _parse(text: str) -> Formula:
    if len(text) > LONGEST_FORMULA:
        raise InputError(f"it is longer than {LONGEST_FORMULA:,} characters.")
    left, _, right = text.rpartition("~")
    if left.strip() or not right.strip():
        raise InputError('write only its right-hand side, such as "~ elev + forest" or "~ 1".')
    _refuse_r_idioms(right)
    fixed_text, varying = split_varying(right)
    varying = _one_for_each_group(varying)
    slopes = {term.title: _slopes(term) for term in varying if term.has_slopes}
    _refuse_explosion(fixed_text)
    fixed_text, aliases = _with_aliases(fixed_text)
    try:
        fixed = FormulaicFormula(fixed_text or "1")
    except (FormulaicError, SyntaxError, ValueError, TypeError, RecursionError) as error:
        raise InputError(f"{str(error).splitlines()[0].rstrip('.')}. Check its brackets and operators.") from None
    if not isinstance(fixed, SimpleFormula) or not len(fixed):
        raise InputError('it has no terms. Use "~ 1" for a constant.')
    variables: dict[str, tuple[str, ...]] = {}
    for factor in (factor for term in fixed for factor in term.factors):
        if factor.eval_method.value == "lookup":
            variables[factor.expr] = (factor.expr,)
        elif factor.eval_method.value == "python":
            variables[factor.expr] = _variables(factor.expr, aliases)
    return Formula(text, fixed, variables, aliases, tuple(varying), slopes)


def _refuse_r_idioms(text: str) -> None:
    bare = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", "x", text)
    if re.search(r"(?<![\w.)\]])\.(?![\w.])", bare):
        raise InputError('a dot does not stand for all the columns here. Name them, as in "~ elev + forest".')
    for function, replacement in _FROM_R.items():
        if re.search(rf"(?<![\w.]){re.escape(function)}\s*\(", bare):
            raise InputError(f"R's {function}(x) is written {replacement}(x) here.")


def _slopes(term: Varying) -> Formula:
    formula = _parse(f"~ {term.effects}")
    if formula.varying or "offset(" in "".join(formula.variables):
        raise InputError(f"the effects of {term.title} must be plain terms, as in (1 + elev | {term.title}).")
    return formula


def _one_for_each_group(varying: list[Varying]) -> list[Varying]:
    """(1 | a) + (0 + x | a) is (x || a)."""
    merged = []
    for title in dict.fromkeys(term.title for term in varying):
        first, *others = same = [term for term in varying if term.title == title]
        if others:
            if first.basis:
                raise InputError("it can have one spatial effect.")
            if any(term.basis or (term.correlated and len(_slopes(term).fixed) > 1) for term in same):
                raise InputError(f"{title} has several random terms. Join them, as in (1 + x + z | {title}).")
            has_intercept = any("1" in map(str, _slopes(term).fixed) for term in same)
            effects = " + ".join(f"({term.effects})" for term in same) + (" + 1" if has_intercept else " - 1")
            first = Varying(first.group, effects)
        merged.append(first)
    return merged


def _with_aliases(text: str) -> tuple[str, dict[str, str]]:
    """Within a function, formulaic would take `a b` and `a-b` for one name, and wind.speed for an attribute."""
    aliases: dict[str, str] = {}
    in_code = [False]

    def replaced(found: re.Match[str]) -> str:
        word = found[0]
        if word.endswith(("(", "{")):
            in_code.append(in_code[-1] or word != "(")
        elif word in ")}" and len(in_code) > 1:
            in_code.pop()
        elif in_code[-1] and (word[0] == "`" or word in _KEYWORDS or _DOTTED.fullmatch(word)):
            return aliases.setdefault(word, f"alias_{len(aliases)}_of_")
        return word

    return _TOKEN.sub(replaced, text), {alias: written for written, alias in aliases.items()}


def _refuse_explosion(text: str) -> None:
    """`a * b * c ...` doubles at each step, so its terms are counted before they are made."""
    skeleton = _QUOTED_NAME.sub("x", text)
    while (shorter := re.sub(r"\w\([^()]*\)|\{[^{}]*\}", "x", skeleton)) != skeleton:
        skeleton = shorter
    skeleton = re.sub(r"(?<![\w.])[A-Za-z_][\w.]*", "x", skeleton).replace("^", "**").replace(":", "@")

    def count(node: ast.expr) -> float:
        match node:
            case ast.BinOp(left=left, op=ast.Pow(), right=ast.Constant(value=int() as power)):
                return min(count(left) ** min(power, 50), 1e9) / 25
            case ast.BinOp(left=left, op=ast.Mult(), right=right):
                return min((count(left) + 1) * (count(right) + 1) - 1, 1e9)
            case ast.BinOp(left=left, op=ast.MatMult(), right=right):
                return min(count(left) * count(right), 1e9)
            case ast.BinOp(left=left, right=right):
                return count(left) + count(right)
            case ast.UnaryOp(operand=operand):
                return count(operand)
        return 1

    try:
        terms = count(ast.parse(skeleton or "1", mode="eval").body)
    except (SyntaxError, ValueError, RecursionError):
        terms = 2 ** min(skeleton.count("*"), 50)
    if terms > MOST_TERMS:
        raise InputError(f"it expands to more than {MOST_TERMS:,} terms. Name the interactions that you need.")


def _variables(expression: str, aliases: dict[str, str]) -> tuple[str, ...]:
    try:
        names = _checked(ast.parse(expression, mode="eval").body)
    except (SyntaxError, RecursionError):
        raise InputError(f"{expression} is not a valid term.") from None
    return tuple(dict.fromkeys(aliases.get(name, name).strip("`") for name in names))


def _checked(node: ast.expr) -> list[str]:
    """The columns that an expression reads, once it is known to be arithmetic and listed functions alone."""
    match node:
        case ast.Name(id=name) if not name.startswith("__"):
            return [name]
        case ast.Constant(value=str() | int() | float() | None):
            return []
        case ast.Attribute(value=ast.Name(id="contr"), attr=name) if name in CONTRASTS:
            return []
        case ast.UnaryOp(operand=operand):
            return _checked(operand)
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return [name for item in items for name in _checked(item)]
        case ast.Compare(left=left, comparators=others):
            return [name for item in (left, *others) for name in _checked(item)]
        case ast.BinOp(op=ast.BitXor()):
            raise InputError("inside a function a power is written with **, as in I(x**2), and not with ^.")
        case ast.BinOp(left=left, op=operator, right=right) if isinstance(operator, _ARITHMETIC):
            names = _checked(left) + _checked(right)
            repeats_text = any(map(_is_sequence, (left, right)))
            if not repeats_text and (names or not isinstance(operator, ast.Pow)):
                return names
        case ast.Call(func=function, args=positional, keywords=named) if all(word.arg for word in named):
            _check_call(ast.unparse(function), positional, named)
            return [name for item in (*positional, *(word.value for word in named)) for name in _checked(item)]
    raise InputError(f"{ast.unparse(node)[:60]} is not allowed. Use columns, numbers, arithmetic and listed functions.")


def _is_sequence(node: ast.expr) -> bool:
    if isinstance(node, ast.Call):
        return any(map(_is_sequence, [*node.args[:1], *(word.value for word in node.keywords if not node.args)]))
    return isinstance(node, ast.List | ast.Tuple) or (isinstance(node, ast.Constant) and isinstance(node.value, str))


def _check_call(function: str, positional: list[ast.expr], named: list[ast.keyword]) -> None:
    if function not in CALLABLE:
        near = choices(function, CALLABLE).partition("Choose from")[0]
        listed = listing((*TRANSFORMS, *NUMPY_FUNCTIONS, "offset"), 30)
        raise InputError(f"it calls {function[:40]}, which is not a listed function. {near}The list: {listed}.")
    if function in ("poly", "bs", "cr", "cs", "cc"):
        for size in (
            *positional[1:2],
            *positional[3:4],
            *(word.value for word in named if word.arg in ("df", "degree")),
        ):
            if not (isinstance(size, ast.Constant) and isinstance(size.value, int) and size.value <= LARGEST_DEGREE):
                raise InputError(f"the degree of {function} must be a whole number up to {LARGEST_DEGREE}.")
