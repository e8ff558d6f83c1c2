"""What jaxeco says when it refuses input or doubts a result."""

import difflib
import inspect
import warnings
from collections.abc import Iterable
from typing import NamedTuple


class InputError(ValueError):
    """Refused input. The message names the file, row or key, the cause and the mend."""


class InferenceWarning(UserWarning):
    """A result that should not be trusted as it stands."""


class Caution(NamedTuple):
    """One entry of `warnings` in run.json."""

    code: str
    message: str


def announce(cautions: Iterable[Caution]) -> None:
    """Raise each as a warning at the user's own line, however deep in jaxeco it was found."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxeco."):
        frame, level = frame.f_back, level + 1
    for code, message in cautions:
        warnings.warn(f"[{code}] {message}", InferenceWarning, stacklevel=level)


def listing(names: Iterable[object], most: int = 12) -> str:
    shown = [str(name) for name in names]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def choices(wrong: object, known: Iterable[object]) -> str:
    """The mend for an unknown name: the near ones, then all of them."""
    names = [str(name) for name in known]
    by_folded = {name.casefold(): name for name in names}
    near = [by_folded[name] for name in difflib.get_close_matches(str(wrong).casefold(), by_folded, cutoff=0.6)]
    guess = f"Did you mean {' or '.join(near)}? " if near else ""
    return guess + (f"Choose from: {listing(names, 24)}." if names else "There are none to choose from.")


def whole_number(value: object, what: str, least: int = 0, most: int | None = None) -> int:
    """`value` as an int, or a refusal that names `what`."""
    try:
        number = int(value)  # type: ignore[call-overload]
        fits = not isinstance(value, bool) and number == value and number >= least and (most is None or number <= most)
    except (TypeError, ValueError, OverflowError):
        fits = False
    if not fits:
        span = f"of {least:,} or more" if most is None else f"from {least:,} to {most:,}"
        raise InputError(f"{what} must be a whole number {span}, not {value!r}.")
    return number
