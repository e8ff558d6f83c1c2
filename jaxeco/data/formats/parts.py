"""Choosing one table in a file that holds several."""

from collections.abc import Sequence

from jaxeco.data.formats.values import fold
from jaxeco.errors import InputError, choices, listing


def choose_part(name: str, wanted: str | None, parts: Sequence[str], likely: Sequence[str], noun: str) -> str:
    """The part after the # of the file's name or, without one, the only likely part."""
    if wanted is not None:
        matches = [part for part in parts if part == wanted] or [
            part for part in parts if fold(wanted) in (fold(part), fold(part.rpartition("$")[2]))
        ]
        if len(matches) != 1:
            raise InputError(f"{name} has no single {noun} {wanted!r}. {choices(wanted, parts)}")
        return matches[0]
    if not likely:
        raise InputError(f"{name} has no {noun} that holds a table. Save the data as a table with a header.")
    if len(likely) > 1:
        raise InputError(
            f"{name} has several {noun}s that could be the data: {listing(likely)}. "
            f'Name one after the file, as "{name}#{likely[0]}".'
        )
    return likely[0]
