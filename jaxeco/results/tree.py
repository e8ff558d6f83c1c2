"""Draws as an xarray DataTree in ArviZ's schema, with labelled coordinates."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from jaxeco import __version__
from jaxeco.data.survey import Survey
from jaxeco.inference.posterior import Posterior
from jaxeco.terms.labels import Quantity

LARGEST_WHOLE = 2**62


def stored_name(name: str) -> str:
    """netCDF takes a slash for a group."""
    return name.replace("/", "_")


def labelled(
    values: Mapping[str, np.ndarray], quantities: Mapping[str, Quantity], leading: tuple[str, ...]
) -> xr.Dataset:
    """An axis keeps its plain name where all agree on its labels. Otherwise it is `phi_time` beside `p_time`."""
    uses: dict[str, set[tuple[str, ...]]] = {}
    for name in values:
        for axis, labels in quantities[name].axes.items():
            uses.setdefault(axis, set()).add(tuple(labels))
    variables, coords = {}, {}
    for name, array in values.items():
        quantity, dims = quantities[name], []
        for axis, labels in quantity.axes.items():
            is_clear = len(uses[axis]) == 1 and axis not in values and axis not in leading
            dims.append(stored_name(axis if is_clear else f"{name}_{axis}"))
            coords[dims[-1]] = np.array(labels, object)
        coords |= {axis: np.arange(length) for axis, length in zip(leading, array.shape, strict=False)}
        is_whole = quantity.whole and leading and np.all(np.abs(array) < LARGEST_WHOLE)
        small = quantity.role == "unit" and is_whole and np.all(np.abs(array) < 127)
        variables[stored_name(name)] = (
            (*leading, *dims),
            array.astype(np.int8 if small else np.int64 if is_whole else float),
        )
    return xr.Dataset(
        variables, coords, attrs={"inference_library": "jaxeco", "inference_library_version": __version__}
    )


def observed_data(survey: Survey) -> xr.Dataset:
    axes = {str(axis) for variable in survey.observed.values() for axis in variable.dims}
    return xr.Dataset(
        survey.observed, {axis: np.array(labels, object) for axis, labels in survey.coords.items() if axis in axes}
    )


def posterior_tree(posterior: Posterior, quantities: Mapping[str, Quantity], survey: Survey) -> xr.DataTree:
    leading, draws = ("chain", "draw"), posterior.draws
    statistics = {
        "diverging": draws.divergences > 0,
        "lp": draws.log_density,
        "energy": draws.energy,
        "acceptance_rate": draws.acceptance,
        "step_size": draws.step_size,
        "n_steps": draws.leapfrogs,
    }
    groups = {
        "posterior": labelled(
            {name: posterior.values[name] for name in quantities if name in posterior.values}, quantities, leading
        )
    }
    groups["sample_stats"] = xr.Dataset(
        {name: (leading, values) for name, values in statistics.items()},
        {axis: groups["posterior"][axis] for axis in leading},
    )
    groups["observed_data"] = observed_data(survey)
    if posterior.unit_means:
        groups["states"] = labelled(
            {name: means.mean(0) for name, means in posterior.unit_means.items()}, quantities, ()
        )
    return xr.DataTree.from_dict(groups)
