"""What a maximum likelihood fit holds. It answers what a posterior does, by the delta method in the place of draws."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxeco.data.survey import Survey
from jaxeco.inference.maximum.estimates import Estimates
from jaxeco.inference.maximum.stencil import COLUMNS, Stencil
from jaxeco.results.fitted import Fitted
from jaxeco.results.tree import labelled, observed_data, stored_name
from jaxeco.terms.labels import Quantity

REPEATS = 1000
ALMOST_ONE = 1 - 1e-15


def criteria(log_likelihood: Any, parameters: Any, sample_size: Any, c_hat: float = 1.0) -> tuple[Any, Any]:
    """AIC and AICc, or with a c-hat QAIC and QAICc. With too few units for its correction, AICc is infinite."""
    aic, room = -2 * log_likelihood / c_hat + 2 * parameters, np.asarray(sample_size - parameters - 1, float)
    with np.errstate(divide="ignore", invalid="ignore"):
        return aic, aic + np.where(room <= 0, np.inf, 2 * parameters * (parameters + 1) / room)[()]


def maximum_tree(found: Estimates, survey: Survey) -> xr.DataTree:
    smooth = {name: Quantity(each.axes) for name, each in found.quantities.items()}
    table = found.table.astype(float)
    coords = {"name": np.array(table.index, object), "column": np.array(table.columns, object)}
    variables = {"table": (("name", "column"), table.to_numpy()), "spread": ("direction", found.stencil.spreads)}
    groups = {
        "maximum": xr.Dataset(variables, coords, {"probes": found.stencil.probes}),
        "points": labelled(found.points, smooth, ("point",)).drop_vars("point", errors="ignore"),
        "observed_data": observed_data(survey),
    }
    return xr.DataTree.from_dict(groups)


class FittedMaximum(Fitted):
    """Its `draws` all stand at the maximum, so what is simulated from them is a parametric bootstrap."""

    is_maximum = True
    columns = COLUMNS
    detailed_columns = ("estimate", "se", "least", "most", "log_normal", "df")
    band = ("estimate", "low", "high")
    band_words = "Estimates with 95% confidence intervals."
    group, leading_axes = "points", 1

    @cached_property
    def errors(self) -> pd.DataFrame:
        """The summary, with the limits and the kind of each row's interval."""
        stored = self.tree["maximum"].dataset
        rows, columns = ([*map(str, stored[axis].values)] for axis in ("name", "column"))
        return pd.DataFrame(stored["table"].values, pd.Index(rows, name="name"), columns)

    @property
    def summary(self) -> pd.DataFrame:
        return self.errors[list(COLUMNS)]

    @cached_property
    def stencil(self) -> Stencil:
        stored = self.tree["maximum"].dataset
        return Stencil(stored["spread"].values, int(stored.attrs["probes"]))

    def points(self, most: int | None = None) -> dict[str, np.ndarray]:
        return {name: self.tree["points"].dataset[stored_name(name)].values for name in self.quantities}

    def intervals(self, values: np.ndarray, whole: bool = False) -> pd.DataFrame:
        return self.stencil.intervals(values, whole)[list(self.columns)]

    def of_quantities(self, names: Sequence[str]) -> pd.DataFrame:
        rows = [row for name in names for row in self.quantities[name].rows(name)]
        return self.errors.loc[rows, list(self.columns)].reset_index(drop=True)

    @cached_property
    def estimate(self) -> dict[str, np.ndarray]:
        """Values that a simulator takes: counts are rounded, and a probability of 1 keeps a finite logit."""
        at_maximum = {name: values[0] for name, values in self.points().items()}
        return {
            name: np.round(values) if self.quantities[name].whole else np.where(values == 1, ALMOST_ONE, values)
            for name, values in at_maximum.items()
        }

    @cached_property
    def draws(self) -> dict[str, np.ndarray]:
        return {name: np.broadcast_to(each, (1, REPEATS, *each.shape)) for name, each in self.estimate.items()}

    @cached_property
    def flat_draws(self) -> dict[str, np.ndarray]:
        """Draws from the normal approximation, with whatever has no standard error held where it is."""
        return {name: self.stencil.parts(values)[-1] for name, values in self.points().items()}

    @property
    def shape(self) -> tuple[int, int]:
        return 1, REPEATS


def fitted_kind(run: Mapping[str, Any]) -> type[Fitted]:
    return FittedMaximum if run.get("method") == "ml" else Fitted
