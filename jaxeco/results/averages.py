"""Tables averaged over models, with the variance between them.

For maxima, var = sum_m w[m] (se[m]^2 + (estimate[m] - average)^2) (Burnham and Anderson 2004, Sociological Methods and
Research 33:261-304). For posteriors, the average is their mixture.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.data import limits
from jaxeco.errors import InputError
from jaxeco.inference.maximum.stencil import with_intervals
from jaxeco.results import prediction
from jaxeco.results.fitted import Fitted
from jaxeco.results.summary import SHARES, VALUES_AT_A_TIME, spread

MOST_WEIGHT_WITHOUT_ERROR = 0.01
"""Models with no standard error for a row, up to this weight in all, are given the largest of the others'."""


def averaged_summary(fits: Sequence[Fitted], weights: np.ndarray) -> pd.DataFrame:
    """The quantities that mean the same in every model. A coefficient does not: it depends on the terms beside it."""
    shared = {
        name: each
        for name, each in fits[0].quantities.items()
        if "_coef" not in name and all(_labels(fit, name) == _labels(fits[0], name) for fit in fits)
    }
    rows = pd.Index([row for name, each in shared.items() for row in each.rows(name)], name="name")
    if not len(rows):
        return pd.DataFrame(index=rows, columns=list(fits[0].columns), dtype=float)
    return _combined(fits[0], [fit.in_detail().of_quantities(list(shared)) for fit in fits], weights).set_index(rows)


def _labels(fit: Fitted, name: str) -> Any:
    """Without the prefix that an axis gets where another quantity has one of its name."""
    if name not in fit.quantities:
        return None
    return [(axis.removeprefix(f"{name}_"), list(labels)) for axis, labels in fit.quantities[name].axes.items()]


def averaged_prediction(
    fits: Sequence[Fitted], weights: np.ndarray, quantity: str | None, new: Any, seed: int
) -> pd.DataFrame:
    if new is not None and isinstance(quantity, str | None):
        new = prediction.new_table(new, fits[0].run["model"].get("data", {}))

    def one(name: str | None, fit: Fitted) -> pd.DataFrame:
        return prediction.predict_bare(fit.in_detail(), name, new, seed)

    if quantity is None:
        table = averaged_by_quantity(fits, weights, lambda fit: one(None, fit), one)
    else:
        table = _matched(fits[0], [one(quantity, fit) for fit in fits], weights)
    return prediction.annotated(table, fits, quantity, new)


def averaged_by_quantity(
    fits: Sequence[Fitted],
    weights: np.ndarray,
    every: Callable[[Fitted], pd.DataFrame],
    one: Callable[[str, Fitted], pd.DataFrame] | None = None,
) -> pd.DataFrame:
    """Of the quantities that every model gives: in its table of `every` one, or when it is asked for that `one`."""
    found: list[dict[Any, pd.DataFrame]] = []
    refusal = InputError("No quantity can be worked out in every model. Name one, to see what is lacking.")
    columns = fits[0].in_detail().columns
    for fit in fits:
        try:
            groups = every(fit).groupby("quantity", sort=False)
        except InputError as error:
            refusal = error
            found.append({})
        else:
            found.append(
                {name: _without_blank_labels(table.drop(columns="quantity"), columns) for name, table in groups}
            )
    parts = {}
    for name in dict.fromkeys(name for own in found for name in own):
        if one is not None:
            with suppress(InputError):
                for fit, own in zip(fits, found, strict=True):
                    own[name] = own[name] if name in own else one(name, fit)
        if all(name in own for own in found):
            parts[name] = _matched(fits[0], [own[name] for own in found], weights)
    if not parts:
        raise refusal
    return prediction.stacked(parts, fits[0].columns)


def _without_blank_labels(table: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    return table[[name for name in table if name in columns or table[name].notna().any()]]


def _matched(first: Fitted, tables: Sequence[pd.DataFrame], weights: np.ndarray) -> pd.DataFrame:
    """Rows match by their labels. A model that lacks a label has one value for all its levels."""
    columns = list(first.in_detail().columns)
    labels = [table.drop(columns=columns).reset_index(drop=True) for table in tables]
    keys = [_as_keys(own).assign(**{f" {at}": np.arange(len(own))}) for at, own in enumerate(labels)]
    # The model with the most rows sets their order.
    joined = reduce(_joined, sorted(keys, key=len, reverse=True))
    picks = [joined[f" {at}"].fillna(-1).to_numpy(int) for at in range(len(tables))]
    shown: dict[Any, pd.Series] = {}
    for own, rows in sorted(zip(labels, picks, strict=True), key=lambda pair: -len(pair[0])):
        for name, values in own.reindex(rows).reset_index(drop=True).items():
            shown[name] = shown[name].where(shown[name].notna(), values) if name in shown else values
    values = [table[columns].reset_index(drop=True).reindex(rows) for table, rows in zip(tables, picks, strict=True)]
    return pd.concat([pd.DataFrame(shown, pd.RangeIndex(len(joined))), _combined(first, values, weights)], axis=1)


def _as_keys(labels: pd.DataFrame) -> pd.DataFrame:
    """As text, since an occasion is a level in one formula and a number in another."""
    return labels.astype(object).map(lambda x: "" if pd.isna(x) else f"{x:.10g}" if isinstance(x, float) else str(x))


def _joined(left: pd.DataFrame, right: pd.DataFrame) -> pd.DataFrame:
    if shared := [name for name in right if name in left]:
        return left.merge(right, on=shared, how="left")
    limits.check_size("The averaged table", len(left) * len(right), limits.ROWS, "rows")
    return left.merge(right, how="cross")


def _combined(first: Fitted, tables: Sequence[pd.DataFrame], weights: np.ndarray) -> pd.DataFrame:
    kept = [table for table, weight in zip(tables, weights, strict=True) if weight > 0]
    weights = weights[weights > 0] / weights.sum()
    return (_of_maxima if first.is_maximum else _of_posteriors)(kept, weights)[list(first.columns)]


def _stacked(tables: Sequence[pd.DataFrame], column: str) -> np.ndarray:
    return np.array([table[column].to_numpy(float) for table in tables])


def _of_maxima(tables: Sequence[pd.DataFrame], weights: np.ndarray) -> pd.DataFrame:
    estimates, errors = _stacked(tables, "estimate"), _stacked(tables, "se")
    largest = np.fmax.reduce(errors, 0)
    is_slight = (weights @ np.isnan(errors) <= MOST_WEIGHT_WITHOUT_ERROR) & (largest > 0)
    errors = np.where(np.isnan(errors) & is_slight, largest, errors)
    average = np.where(np.ptp(estimates, axis=0) == 0, estimates[0], weights @ estimates)
    combined = {
        "estimate": average,
        "se": np.sqrt(weights @ (errors**2 + (estimates - average) ** 2)),
        "least": _stacked(tables, "least").min(0),
        "most": _stacked(tables, "most").max(0),
        "log_normal": _stacked(tables, "log_normal").max(0) > 0,
        "df": _stacked(tables, "df").min(0),
    }
    return with_intervals(pd.DataFrame(combined))


def _of_posteriors(tables: Sequence[pd.DataFrame], weights: np.ndarray) -> pd.DataFrame:
    """The mean and sd are exact. The rest is from the mixture of each posterior's quantiles."""
    means, count = _stacked(tables, "mean"), len(SHARES)
    mass, parts, step = np.repeat(weights, count) / count, [], max(VALUES_AT_A_TIME // (count * len(tables)), 1)
    for start in range(0, means.shape[1], step):
        pooled = np.concatenate([table.iloc[start : start + step, -count:].to_numpy(float) for table in tables], 1)
        order = pooled.argsort(1)
        # Within each row the masses run from 0 to 1, so one search serves all the rows.
        rows = np.arange(len(pooled))[:, None]
        places = np.searchsorted((mass[order].cumsum(1) + rows).ravel(), SHARES + rows)
        mixed = np.take_along_axis(pooled, order, 1).ravel()[places]
        parts.append(pd.DataFrame(spread(np.where(np.isnan(pooled).any(1, keepdims=True), np.nan, mixed), True)))
    mean = weights @ means
    sd = np.sqrt(weights @ (_stacked(tables, "sd") ** 2 + (means - mean) ** 2))
    return pd.concat(parts, ignore_index=True).assign(mean=mean, sd=sd)
