"""Units of length and area, which a user names and nothing guesses."""

import re
from collections.abc import Mapping

from jaxeco.data.formats.values import fold
from jaxeco.errors import InputError, choices, listing

_METRES = {"mm": 1e-3, "cm": 1e-2, "m": 1.0, "km": 1e3, "ft": 0.3048, "yd": 0.9144, "mi": 1609.344, "nmi": 1852.0}
_SQUARE_METRES = {f"{name}2": length**2 for name, length in _METRES.items()} | {"ha": 1e4, "acre": 4046.8564224}
_SPELT_OUT = {
    **{f"{prefix}met{end}": f"{prefix[:1]}m" for prefix in ("milli", "centi", "", "kilo") for end in ("re", "er")},
    **{"foot": "ft", "feet": "ft", "yard": "yd", "mile": "mi", "statutemile": "mi"},
    **{"nauticalmile": "nmi", "nm": "nmi", "hectare": "ha", "ac": "acre"},
}
_SQUARE = re.compile(r"(?:square|sq)(.+)|(.+?)(?:2|squared)")
_ANGLES = {"deg": "degrees", "rad": "radians"}
_EXAMPLES = {"distance": "m", "effort": "km", "area": "ha"}


def _symbol(written: str) -> str:
    word = re.sub(r"[\s._^*-]", "", fold(written))
    square = _SQUARE.fullmatch(word)
    word = (square[1] or square[2] if square else word).removesuffix("s")
    return _SPELT_OUT.get(word, word) + ("2" if square else "")


def length_symbol(written: str) -> str | None:
    return _symbol(written) if _symbol(written) in _METRES else None


def check_units(units: Mapping[str, str], point: bool) -> dict[str, str]:
    """The symbol of each unit. The effort at a point is a number of visits, which has none."""
    symbols = {}
    for written, unit in units.items():
        if (role := fold(written)) == "angle":
            if (word := fold(unit)[:3]) not in _ANGLES:
                raise InputError(f"[data] units: {unit!r} is no unit of angle. {choices(unit, _ANGLES.values())}")
            symbols[role] = _ANGLES[word]
            continue
        if role not in _EXAMPLES:
            raise InputError(f"[data] units has no key {written!r}. {choices(written, [*_EXAMPLES, 'angle'])}")
        known = _SQUARE_METRES if role == "area" else _METRES
        if point and role == "effort":
            if _symbol(unit) in known:
                raise InputError(
                    f"[data] units gives effort in {unit}, but the effort at a point is its number of visits. "
                    'Remove effort from the units or, if these are lines, set transect = "line".'
                )
        elif _symbol(unit) in known:
            symbols[role] = _symbol(unit)
        else:
            raise InputError(f"[data] units: {unit!r} is no unit of {role}. {choices(unit, known)}")
    return symbols


def area_factor(symbols: Mapping[str, str], point: bool, source: str) -> float:
    """One unit of distance times one of effort, or for points of distance again, in the unit of area."""
    needed = ("distance", "area") if point else tuple(_EXAMPLES)
    if absent := [role for role in needed if role not in symbols]:
        example = ", ".join(f'{role} = "{symbols.get(role, _EXAMPLES[role])}"' for role in needed)
        raise InputError(
            f"{source}: density needs the units of {listing(absent)}, which are never guessed. Name them in [data], "
            f"such as units = {{ {example} }}. Density is reported for each unit of area."
        )
    across, along = symbols["distance"], symbols["distance" if point else "effort"]
    return _METRES[across] * _METRES[along] / _SQUARE_METRES[symbols["area"]]
