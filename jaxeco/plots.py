"""Plots of fits and experiments. Each returns a Matplotlib figure.

`names` picks quantities, such as "psi", and where each element has a panel, also rows, such as "phi[3]".
"""

import itertools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxeco.checks.predictive import prior_draws
from jaxeco.errors import InputError, choices
from jaxeco.fitting.fit import Check, as_fit, as_fitted
from jaxeco.report import experiment_charts, fit_charts
from jaxeco.report.charts import Band, Bars, Chart, Line, Points, Tiles
from jaxeco.report.effect_charts import effect_charts
from jaxeco.report.fit_charts import Names
from jaxeco.report.maps import map_charts

__all__ = [
    "calibration",
    "check",
    "coverage",
    "detection",
    "effects",
    "posterior",
    "power",
    "prediction",
    "prior_posterior",
    "sensitivity",
    "series",
    "trace",
]

_MOST_PANELS, _MOST_NAMED_PANELS = 12, 60
_PANELS_A_ROW = 3
_MOST_TICKS = 10


def trace(fit: Any, names: Names = None) -> Any:
    """ArviZ's trace plot, with divergences marked. By default, of the first twelve rows of the summary."""
    import arviz_plots
    import xarray as xr

    fit = as_fitted(fit)
    fit.require_posterior("A trace plot")
    rows = itertools.islice(fit_charts.elements(fit, names), _most(names))
    chains = {
        _literal(row): (("chain", "draw"), fit.draws[name].reshape(*fit.draws[name].shape[:2], -1)[..., at])
        for row, name, at in rows
    }
    statistics = fit.tree["sample_stats"].to_dataset()
    renamed = {name.replace("/", "\N{DIVISION SLASH}"): values for name, values in chains.items()}
    tree = xr.DataTree.from_dict({"posterior": xr.Dataset(renamed, statistics.coords), "sample_stats": statistics})
    figure = arviz_plots.plot_trace(tree, backend="matplotlib").viz["figure"].item()
    figure.set_layout_engine("constrained")
    return figure


def posterior(fit: Any, names: Names = None) -> Any:
    """Histograms. A count, such as N, gets bars of whole numbers, its mode and its highest-density interval."""
    return _figure(fit_charts.posterior_charts(as_fitted(fit), names), names, "The posterior has no finite draws.")


def prior_posterior(fit: Any, names: Names = None) -> Any:
    """Each posterior under its prior. Latent totals, and quantities with an improper prior, have none to show."""
    fit = as_fitted(fit)
    charts = fit_charts.posterior_charts(fit, names, prior_draws(fit))
    return _figure(charts, names, "None of these quantities has a proper prior of its own to draw from.")


def effects(fit: Any, names: Names = None, covariates: Names = None) -> Any:
    """Each formula's quantity against its covariates, with the others at their median or commonest value."""
    charts = effect_charts(as_fitted(fit), names, covariates)
    return _figure(charts, names, "No formula of this fit has a covariate whose effect can be drawn.")


def series(fit: Any, names: Names = None) -> Any:
    """Arrays over time, such as survival by year. Other arrays are drawn as lists of intervals."""
    return _figure(
        fit_charts.series_charts(as_fitted(fit), names), names, "Nothing in this fit varies by time or group."
    )


def prediction(table: Any, quantity: str | None = None) -> Any:
    """Maps of a table from `predict`: each estimate, and its uncertainty."""
    lacking = "The table has no coordinates, such as X and Y, or longitude and latitude."
    return _figure(map_charts(table, quantity), None, lacking)


def detection(fit: Any) -> Any:
    """The fitted detection curve over the histogram of distances."""
    return _figure(fit_charts.detection_charts(as_fitted(fit)), None, "This model has no detection curve.")


def check(result: Any) -> Any:
    """Observed counts among their replicates, from `Fit.check()` or from a fit."""
    result = result if isinstance(result, Check) else as_fit(result).check()
    return _figure(fit_charts.check_charts(result), None, "This model has no predictive check.")


def sensitivity(result: Any, names: Names = None) -> Any:
    """Each posterior under every prior, from `jaxeco.sensitivity`."""
    _require(result, "fits", "sensitivity")
    wanted = set(_rows(result.table, names)["name"])
    return _figure((chart for chart in result.charts() if chart.x_label in wanted), names, "Nothing was fitted.")


def calibration(result: Any, names: Names = None) -> Any:
    """The ranks' ECDF less the uniform one, in the band that the test itself uses, from `jaxeco.calibrate`."""
    _require(result, "ranks", "calibrate")
    charts = experiment_charts.calibration_charts(_rows(result.table, names), result.ranks, result.band)
    return _figure(charts, names, "No quantity was ranked.")


def coverage(result: Any, names: Names = None, measure: str = "coverage") -> Any:
    """Coverage, or "bias", "rmse" or "power", over the designs of `jaxeco.coverage`."""
    _require(result, "table", "coverage")
    if measure not in experiment_charts.MEASURES:
        raise InputError(f"There is no measure {measure!r}. {choices(measure, experiment_charts.MEASURES)}")
    charts = experiment_charts.coverage_charts(result.run, _rows(result.table, names), measure)
    return _figure(charts, names, f"This experiment has no {measure} to draw over designs.")


def power(result: Any, names: Names = None) -> Any:
    """Power over the designs of `jaxeco.coverage`."""
    return coverage(result, names, "power")


def _require(result: Any, attribute: str, maker: str) -> None:
    if not hasattr(result, attribute):
        raise InputError(f"This plot takes the result of jaxeco.{maker}, not a {type(result).__name__}.")


def _rows(table: Any, names: Names) -> Any:
    stems = table["name"].str.partition("[")[0]
    wanted = fit_charts.chosen(names, list(dict.fromkeys([*stems, *table["name"]])))
    return table[table["name"].isin(wanted) | stems.isin(wanted)]


def _most(names: Names) -> int:
    return _MOST_PANELS if names is None else _MOST_NAMED_PANELS


def _literal(text: str) -> str:
    """Between two dollar signs, Matplotlib would read a user's label as mathematics."""
    return text.replace("$", r"\$")


def _figure(charts: Iterable[Chart], names: Names, if_none: str) -> Any:
    import matplotlib.pyplot as plt

    shown = list(itertools.islice(charts, _most(names)))
    if not shown:
        raise InputError(if_none)
    columns = min(len(shown), _PANELS_A_ROW)
    rows, height = math.ceil(len(shown) / columns), max(3.2, *(0.22 * len(chart.rows or ()) + 1 for chart in shown))
    figure, panels = plt.subplots(
        rows, columns, figsize=(4.4 * columns, height * rows), squeeze=False, layout="constrained"
    )
    for chart, panel in itertools.zip_longest(shown, panels.ravel()):
        if chart is None:
            panel.remove()
        else:
            _draw(chart, panel)
    return figure


def _draw(chart: Chart, panel: Any) -> None:
    from matplotlib.collections import PolyCollection

    for mark in chart.marks:
        x, y = np.asarray(mark.x, float), np.asarray(mark.y, float)
        style: dict[str, Any] = {"color": mark.colour, "label": _literal(mark.label) or None}
        if isinstance(mark, Line):
            panel.plot(x, y, linestyle="--" if mark.dashed else "-", linewidth=0.7 if mark.thin else 1.6, **style)
        elif isinstance(mark, Band):
            panel.fill_between(x, y, mark.high, alpha=0.22, linewidth=0, **style)
        elif isinstance(mark, Bars):
            panel.bar(x[:-1], y, np.diff(x), align="edge", alpha=0.55, edgecolor="white", linewidth=0.5, **style)
        elif isinstance(mark, Tiles):
            corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * (mark.width / 2, mark.height / 2)
            panel.add_collection(PolyCollection(list(np.stack([x, y], 1)[:, None] + corners), linewidth=0, **style))
        elif isinstance(mark, Points):
            if mark.low is not None:
                lines, at = (panel.vlines, x) if chart.rows is None else (panel.hlines, y)
                lines(at, mark.low, mark.high, color=mark.colour)
            panel.plot(x, y, "o", markersize=mark.size or (5 if x.size < 40 else 2.5), clip_on=False, **style)
    x_limits, y_limits = chart.extents()
    panel.set(xlim=x_limits, ylim=y_limits, xlabel=_literal(chart.x_label), ylabel=_literal(chart.y_label))
    panel.set_title(_literal(chart.title), fontsize="medium")
    panel.spines[["top", "right"]].set_visible(False)
    if chart.aspect:
        panel.set_aspect(chart.aspect)
    if chart.columns is not None:
        places = range(0, len(chart.columns), math.ceil(len(chart.columns) / _MOST_TICKS))
        labels = [_literal(chart.columns[at]) for at in places]
        panel.set_xticks(places, labels, rotation=45 if sum(map(len, labels)) > 36 else 0)
    if chart.rows is not None:
        panel.set_yticks(range(len(chart.rows)), [_literal(label) for label in chart.rows])
    if any(mark.label for mark in chart.marks):
        panel.legend(frameon=False, fontsize="small")
