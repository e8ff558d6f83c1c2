"""Numbers that a user gives by the names of the summary, as in [truth] and [fixed]."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxeco.errors import InputError


def entries_of(given: Mapping[str, Any], table: str) -> dict[str, Any]:
    """psi = { wood = 0.6 } stands for "psi[wood]" = 0.6."""
    if not isinstance(given, Mapping) or not all(isinstance(key, str) for key in given):
        raise InputError(f'{table} must be a table of names and values, such as {{"psi": 0.4}}.')
    entries: dict[str, Any] = {}
    for key, value in given.items():
        entries |= (
            {f"{key}[{label}]": one for label, one in value.items()} if isinstance(value, Mapping) else {key: value}
        )
    return entries


def stem_of(key: str) -> str:
    return key.partition("[")[0].strip()


def numbers_of(value: Any, shape: tuple[int, ...] | None, what: str) -> np.ndarray:
    """One number for every element, or a list with one for each. With no `shape`, a list may have any length."""
    try:
        array = np.asarray(value)
        is_numbers = array.dtype.kind in "iuf" and np.isfinite(array).all()
    except ValueError:
        is_numbers = False
    if not is_numbers:
        raise InputError(f"{what} must be a number or a list of numbers, not {value!r}.")
    shape = array.shape if shape is None else shape
    if array.ndim and array.size != np.prod(shape):
        raise InputError(
            f"{what} has {array.size} values, and the model has {int(np.prod(shape))}. Give that many, or one."
        )
    return np.array(array.reshape(shape) if array.ndim else np.broadcast_to(array, shape), float)
