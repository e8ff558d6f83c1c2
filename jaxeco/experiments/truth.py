"""Values given by the names of the summary: `[truth]`, and the nulls of a power analysis."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from jaxeco.errors import InputError, choices
from jaxeco.protocol.study import Study
from jaxeco.terms.blocks import Parameter
from jaxeco.terms.labels import Quantity, plain
from jaxeco.terms.priors.given import REAL


def _entries(given: Mapping[str, Any], table: str) -> dict[str, Any]:
    """psi = { wood = 0.6 } stands for "psi[wood]" = 0.6."""
    if not isinstance(given, Mapping) or not all(isinstance(key, str) for key in given):
        raise InputError(f'{table} must be a table of names and values, such as {{"psi": 0.4}}.')
    entries: dict[str, Any] = {}
    for key, value in given.items():
        entries |= (
            {f"{key}[{label}]": one for label, one in value.items()} if isinstance(value, Mapping) else {key: value}
        )
    return entries


def _stem(key: str) -> str:
    return key.partition("[")[0].strip()


def overridden(truth: Mapping[str, Any], changes: Mapping[str, Any] | None) -> dict[str, Any]:
    """`truth` with these changes. A value for a whole quantity replaces those of its elements."""
    new = {} if changes is None else _entries(changes, "truth")
    if not new:
        return dict(truth)
    replaced = {*map(plain, new)}
    old = _entries(truth, "[truth]")
    return {key: value for key, value in old.items() if not replaced & {plain(key), _stem(key)}} | new


def values_by_name(
    given: Mapping[str, Any], quantities: Mapping[str, Quantity], table: str, others: Sequence[str] = ()
) -> dict[str, np.ndarray]:
    """An array for each quantity that is named, whole or by element, with NaN in the elements that are not.

    `others` are the keys besides these that the table takes, to offer in a refusal.
    """
    entries = _entries(given, table)
    rows = {
        row: (name, index) for name, quantity in quantities.items() for index, row in enumerate(quantity.rows(name))
    }
    by_plain = {plain(row): place for row, place in rows.items()}
    arrays: dict[str, np.ndarray] = {}
    for key in sorted(entries, key=lambda key: key not in quantities):
        if key in quantities:
            arrays[key] = _numbers(entries[key], quantities[key].shape, f"{key} in {table}")
        elif plain(key) in by_plain:
            name, index = by_plain[plain(key)]
            array = arrays.setdefault(name, np.full(quantities[name].shape, np.nan))
            array.flat[index] = _numbers(entries[key], (), f"{key} in {table}")
        else:
            kind = "parameter or key of [design]" if others else "parameter"
            raise InputError(
                f"{table} names {key}, which is no {kind} in this model. "
                f"{choices(key, dict.fromkeys([*others, *quantities, *rows]))}"
            )
    return arrays


def _numbers(value: Any, shape: tuple[int, ...], what: str) -> np.ndarray:
    try:
        array = np.asarray(value)
        is_numbers = array.dtype.kind in "iuf" and np.isfinite(array).all()
    except ValueError:
        is_numbers = False
    if not is_numbers:
        raise InputError(f"{what} must be a number or a list of numbers, not {value!r}.")
    if array.ndim and array.size != np.prod(shape):
        raise InputError(
            f"{what} has {array.size} values, and the model has {int(np.prod(shape))}. Give that many, or one."
        )
    return np.array(array.reshape(shape) if array.ndim else np.broadcast_to(array, shape), float)


def resolve_truth(given: Mapping[str, Any], study: Study, varied: Collection[str] = ()) -> dict[str, np.ndarray]:
    """`varied` are the keys that came from [vary]."""
    truth = values_by_name(given, study.parameters, "[truth]")
    for block in study.blocks:
        for name in block.reports.keys() & truth.keys():
            table = "[vary]" if name in map(_stem, varied) else "[truth]"
            values = truth[name][~np.isnan(truth[name])]
            low, high = block.allowed if isinstance(block, Parameter) else REAL
            if block.reports[name].whole and np.any((values < 0) | (values % 1 != 0)):
                raise InputError(f"{name} in {table} is a count. Give a whole number of 0 or more.")
            if np.any((values < low) | (values > high)):
                raise InputError(f"{name} in {table} must lie between {low:g} and {high:g}. Mend the value.")
            is_shares = isinstance(block, Parameter) and block.runs[0][0].name == "Dirichlet"
            if is_shares and not np.allclose(truth[name].sum(-1), 1, atol=1e-3):
                raise InputError(f"{name} in {table} are shares. Give all of them, and make them sum to 1.")
    return truth
