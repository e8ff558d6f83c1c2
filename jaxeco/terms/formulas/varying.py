"""The random terms of a formula as they are written: `(1 | group)`, `(1 + x | group)` and `spatial(X, Y)`."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxeco.errors import InputError

USUAL_BASIS, LEAST_BASIS, MOST_BASIS = 600, 16, 10_000
SPATIAL = "spatial"

_QUOTED = r"`[^`]*`|'[^']*'|\"[^\"]*\""
_NAME = r"\s*(`[^`]+`|[^\W\d][\w.]*)\s*"
_SPATIAL = re.compile(rf"spatial\s*\({_NAME},{_NAME}(?:,\s*basis\s*=\s*(\d{{1,9}})\s*)?\)")
_HOW = "Random effects are (1 | group), (1 | a:b), (1 + x | group) or, without correlations, (x || group)."


class Varying(NamedTuple):
    """`group` holds the columns that tell groups apart or, for a field with a `basis`, its two coordinates."""

    group: tuple[str, ...]
    effects: str = "1"
    correlated: bool = False
    basis: int = 0

    @property
    def title(self) -> str:
        return SPATIAL if self.basis else ":".join(self.group)

    @property
    def has_slopes(self) -> bool:
        return self.effects != "1"


def outermost(text: str, marks: str) -> list[str]:
    """The text cut before each of these characters that is in no bracket or quotation."""
    cuts, depth = [0], 0
    for found in re.finditer(rf"{_QUOTED}|.", text, re.DOTALL):
        depth += (found[0] in "([{") - (found[0] in ")]}")
        if depth == 0 and found[0] in marks:
            cuts.append(found.start())
    return [text[start:stop] for start, stop in zip(cuts, [*cuts[1:], len(text)], strict=True)]


def split_varying(text: str) -> tuple[str, list[Varying]]:
    """The fixed terms as text, and the random ones."""
    fixed, varying = "", list[Varying]()
    for piece in outermost(text, "+-"):
        term = piece.removeprefix("+").strip()
        if term.startswith("(") and len(sides := outermost(term[1:-1], "|")) > 1 and _is_one_bracket(term):
            varying += _grouped(term, sides)
        elif re.fullmatch(r"spatial\s*\(.*\)", term, re.DOTALL):
            varying.append(_spatial(term))
        else:
            fixed += piece
    bare = re.sub(_QUOTED, "x", fixed)
    if "|" in bare:
        raise InputError("a random effect is a term of its own, written as + (1 | group).")
    if re.search(r"(?<![\w.])spatial\s*\(", bare):
        raise InputError("a spatial effect is a term of its own, written as + spatial(X, Y).")
    return fixed.strip(), list(dict.fromkeys(varying))


def _is_one_bracket(term: str) -> bool:
    return outermost(term, ")")[1:] == [")"]


def _grouped(term: str, sides: list[str]) -> Iterator[Varying]:
    """As in lme4, `a/b` stands for a and a:b."""
    effects, grouping = sides[0].strip(), sides[-1][1:]
    if not effects or sides[1:-1] not in ([], ["|"]) or re.search(r"[+*(|]", re.sub(_QUOTED, "x", grouping)):
        raise InputError(f"{term} is not supported. {_HOW}")
    group: tuple[str, ...] = ()
    for level in outermost(grouping, "/"):
        group += tuple(name.removeprefix(":").strip().strip("`") for name in outermost(level.removeprefix("/"), ":"))
        if not all(group):
            raise InputError(f"{term} is not supported. {_HOW}")
        yield Varying(group, effects, correlated=len(sides) == 2 and effects != "1")


def _spatial(term: str) -> Varying:
    found = _SPATIAL.fullmatch(term)
    if not found or found[1].casefold() == found[2].casefold():
        raise InputError("spatial takes the two columns of coordinates, as spatial(X, Y) or spatial(X, Y, basis=900).")
    if not LEAST_BASIS <= (basis := int(found[3] or USUAL_BASIS)) <= MOST_BASIS:
        raise InputError(f"the basis of spatial must be from {LEAST_BASIS} to {MOST_BASIS:,}.")
    return Varying((found[1].strip("`"), found[2].strip("`")), basis=basis)
