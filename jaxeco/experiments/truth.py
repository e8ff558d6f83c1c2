"""Values given by the names of the summary: `[truth]`, and the nulls of a power analysis."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from jaxeco.errors import InputError, choices
from jaxeco.protocol.study import Study
from jaxeco.terms.blocks import Parameter
from jaxeco.terms.labels import Quantity, plain
from jaxeco.terms.priors.given import REAL
from jaxeco.terms.values import entries_of, numbers_of, stem_of


def overridden(truth: Mapping[str, Any], changes: Mapping[str, Any] | None) -> dict[str, Any]:
    """`truth` with these changes. A value for a whole quantity replaces those of its elements."""
    new = {} if changes is None else entries_of(changes, "truth")
    if not new:
        return dict(truth)
    replaced = {*map(plain, new)}
    old = entries_of(truth, "[truth]")
    return {key: value for key, value in old.items() if not replaced & {plain(key), stem_of(key)}} | new


def values_by_name(
    given: Mapping[str, Any], quantities: Mapping[str, Quantity], table: str, others: Sequence[str] = ()
) -> dict[str, np.ndarray]:
    """An array for each quantity that is named, whole or by element, with NaN in the elements that are not.

    `others` are the keys besides these that the table takes, to offer in a refusal.
    """
    entries = entries_of(given, table)
    rows = {
        row: (name, index) for name, quantity in quantities.items() for index, row in enumerate(quantity.rows(name))
    }
    by_plain = {plain(row): place for row, place in rows.items()}
    arrays: dict[str, np.ndarray] = {}
    for key in sorted(entries, key=lambda key: key not in quantities):
        if key in quantities:
            arrays[key] = numbers_of(entries[key], quantities[key].shape, f"{key} in {table}")
        elif plain(key) in by_plain:
            name, index = by_plain[plain(key)]
            array = arrays.setdefault(name, np.full(quantities[name].shape, np.nan))
            array.flat[index] = numbers_of(entries[key], (), f"{key} in {table}")
        else:
            kind = "parameter or key of [design]" if others else "parameter"
            raise InputError(
                f"{table} names {key}, which is no {kind} in this model. "
                f"{choices(key, dict.fromkeys([*others, *quantities, *rows]))}"
            )
    return arrays


def resolve_truth(given: Mapping[str, Any], study: Study, varied: Collection[str] = ()) -> dict[str, np.ndarray]:
    """`varied` are the keys that came from [vary]."""
    for key in (key for key in given if stem_of(key) in dict(study.expressions)):
        raise InputError(f"{key} follows from the parameters, so it takes no truth. Give theirs, to the same effect.")
    truth = values_by_name(given, study.parameters, "[truth]")
    for block in study.blocks:
        for name in block.reports.keys() & truth.keys():
            table = "[vary]" if name in map(stem_of, varied) else "[truth]"
            if (fixed := block.fixed_values().get(name)) is not None:
                truth[name] = _beside_fixed(truth[name], fixed, block.reports[name].rows(name), table)
            values = truth[name][~np.isnan(truth[name])]
            low, high = block.ranges().get(name, REAL)
            if block.reports[name].whole and np.any((values < 0) | (values % 1 != 0)):
                raise InputError(f"{name} in {table} is a count. Give a whole number of 0 or more.")
            if np.any((values < low) | (values > high)):
                raise InputError(f"{name} in {table} must lie between {low:g} and {high:g}. Mend the value.")
            is_shares = isinstance(block, Parameter) and block.runs[0][0].name == "Dirichlet"
            if is_shares and not np.allclose(truth[name].sum(-1), 1, atol=1e-3):
                raise InputError(f"{name} in {table} are shares. Give all of them, and make them sum to 1.")
    return truth


def _beside_fixed(truth: np.ndarray, fixed: np.ndarray, rows: Sequence[str], table: str) -> np.ndarray:
    """One truth for a whole parameter is for its free elements. Any other must agree with [fixed]."""
    is_for_the_rest = np.isnan(fixed).any() and (truth == truth.flat[0]).all()
    for at in [] if is_for_the_rest else np.flatnonzero(np.abs(truth - fixed) > 1e-6)[:1]:
        raise InputError(
            f"{rows[at]} is {truth.flat[at]:g} in {table} and {fixed.flat[at]:g} in [fixed]. Keep one. To see what a "
            "wrong fixed value does, put it in the model that fit_with names."
        )
    return np.where(np.isnan(fixed), truth, fixed)
