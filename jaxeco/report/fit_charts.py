"""The charts of a fit. None traces or compiles anything, so that a report costs a scripted run little."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jaxeco.checks.predictive import GROUPS, Replicates
from jaxeco.errors import InputError, choices
from jaxeco.report import charts
from jaxeco.report.charts import BLACK, COLOURS, GREY, Band, Bars, Chart, Line, Mark, Points, colour, densities, dodge
from jaxeco.report.wording import in_order, number, sentence, spoken
from jaxeco.results.fitted import Fitted
from jaxeco.results.tree import stored_name
from jaxeco.terms.formulas.coefficients import INTERCEPT
from jaxeco.terms.labels import Quantity, plain

Names = str | Sequence[str] | None
TIME_AXES = ("time", "season", "occasion", "year", "interval", "visit", "age", "cohort")
MOST_ROWS, MOST_POINTS, CURVE_DRAWS, TRACE_POINTS = 25, 300, 1000, 200
MOST_CELLS_DRAWN = 200
INTERVALS = "Medians with 95% intervals."


def chosen(names: Names, known: Sequence[str]) -> list[str]:
    wanted = list(known) if names is None else [names] if isinstance(names, str) else list(names)
    for name in (name for name in wanted if name not in known):
        raise InputError(f"This plot cannot be drawn for {name!r}. {choices(name, known)}")
    return wanted


def elements(fit: Fitted, names: Names) -> Iterator[tuple[str, str, int]]:
    """The row, quantity and flat position of each element. `names` are quantities or rows of the summary."""
    quantities = in_order(fit.quantities)
    for wanted in list(quantities) if names is None else [names] if isinstance(names, str) else names:
        (name,) = chosen(wanted.partition("[")[0], list(quantities))
        rows = quantities[name].rows(name)
        found = [(row, name, at) for at, row in enumerate(rows) if wanted == name or plain(row) == plain(wanted)]
        if not found:
            raise InputError(f"This plot cannot be drawn for {wanted!r}. {choices(wanted, rows)}")
        yield from found


def _element(draws: np.ndarray, at: int) -> np.ndarray:
    values = draws.reshape(len(draws), -1)[:, at].astype(float)
    return values[np.isfinite(values)]


def scalars(fit: Fitted) -> list[str]:
    return [name for name, each in in_order(fit.quantities).items() if each.size == 1 and not name.endswith("_coef")]


def posterior_charts(fit: Fitted, names: Names, prior: Mapping[str, np.ndarray] | None = None) -> Iterator[Chart]:
    """Histograms, with the interval of the summary. With draws of the `prior`, only for quantities that have one."""
    fit.require_posterior("A histogram of draws")
    for row, name, at in elements(fit, names):
        values, whole = _element(fit.flat_draws[name], at), fit.quantities[name].whole
        before = _element(prior[name], at) if prior is not None and name in prior else np.zeros(0)
        if not len(values) or (prior is not None and not len(before)):
            continue
        edges, summary = charts.bin_edges(values, whole), fit.summary.loc[row]
        marks: list[Mark] = [Bars(x=edges, y=densities(values, edges), label="posterior" * (prior is not None))]
        low, high = summary[["hdi_low", "hdi_high"] if whole else ["q2.5", "q97.5"]]
        centre = f"Mode {summary['mode']:,.0f}" if whole else f"Median {number(summary['q50'])}"
        caption = f"{centre}; {summary['hdi_mass'] if whole else 0.95:.0%} between {number(low)} and {number(high)}."
        if prior is None:
            marks.append(Points(x=[summary["mode" if whole else "q50"]], y=[0], colour=BLACK))
            marks.append(Line(x=[low, high], y=[0, 0], colour=BLACK))
        else:
            # A wide prior would squeeze the posterior into a line, so it is shown only near it.
            reach = 1.5 * (edges[-1] - edges[0])
            near = before[(before > edges[0] - reach) & (before < edges[-1] + reach)]
            wide = charts.bin_edges(near if len(near) > 100 else values, whole)
            heights = np.repeat(densities(before, wide), 2)
            marks.append(Line(x=np.repeat(wide, 2)[1:-1], y=heights, colour=COLOURS[1], label="prior"))
        yield Chart(spoken(row, fit.meanings), marks, row, "probability" if whole else "density", caption)


def trace_charts(fit: Fitted, names: Names) -> Iterator[Chart]:
    for row, name, at in elements(fit, names):
        draws = fit.draws[name]
        step = -(-draws.shape[1] // TRACE_POINTS)
        chains = draws[: len(COLOURS), ::step]
        chains = chains.reshape(*chains.shape[:2], -1)[..., at]
        x = np.arange(chains.shape[1]) * step
        marks = [Line(x=x, y=values, colour=colour(chain), thin=True) for chain, values in enumerate(chains)]
        ess, r_hat = fit.summary.loc[row, ["ess_bulk", "r_hat"]]
        yield Chart(row, marks, "draw", caption=f"R-hat {r_hat:.3f}, bulk ESS {ess:,.0f}.")


def series_charts(fit: Fitted, names: Names = None) -> Iterator[Chart]:
    """Each array of the summary: over time where it has such an axis, and otherwise as a list of intervals."""
    arrays = {name: each for name, each in in_order(fit.quantities).items() if each.size > 1}
    for name in chosen(names, list(arrays)):
        quantity = arrays[name]
        values = fit.summary.loc[quantity.rows(name), list(fit.band)].to_numpy(float).T.reshape(3, *quantity.shape)
        values, axes = np.where(np.isfinite(values), values, np.nan), list(quantity.axes)
        timed = [at for kind in TIME_AXES for at, axis in enumerate(axes) if axis.rpartition("_")[2] == kind]
        if timed and quantity.shape[timed[0]] > 1 and not name.endswith("_coef"):
            yield _over_time(name, quantity, values, timed[0], fit)
        elif name.endswith("_coef") and len(axes) == 2 and quantity.shape[1] <= MOST_ROWS:
            first, second = quantity.axes.values()
            for at, term in enumerate(second):
                yield _listed(f"{name}: {term}", list(first), values[:, :, at], True, fit.band_words)
        else:
            labels = [row[len(name) + 1 : -1] for row in quantity.rows(name)]
            kept = np.array(labels) != INTERCEPT
            values, labels = values.reshape(3, -1)[:, kept], [label for label in labels if label != INTERCEPT]
            yield _listed(
                spoken(name, fit.meanings), labels, values, name.endswith("_coef") or "_by_" in name, fit.band_words
            )


def _over_time(name: str, quantity: Quantity, values: np.ndarray, position: int, fit: Fitted) -> Chart:
    axis = list(quantity.axes)[position]
    labels, others = quantity.axes[axis], Quantity({key: own for key, own in quantity.axes.items() if key != axis})
    lines = np.moveaxis(values, position + 1, -1).reshape(3, others.size, len(labels))
    count = min(others.size, len(COLOURS))
    # Years with gaps between them keep their spacing.
    steps = np.diff([*map(int, labels)]) if all(label.isdecimal() for label in labels) else np.ones(1)
    spaced = 0 < steps.min() < steps.max()
    places = np.array([*map(int, labels)] if spaced else range(len(labels)), float)
    kept = slice(None, None, -(-len(labels) // MOST_POINTS))
    marks: list[Mark] = []
    for index, row in enumerate(others.rows("")[:count]):
        (middle, low, high), shade, x = lines[:, index, kept], colour(index), places[kept]
        if len(labels) * count > 60:
            marks.append(Band(x=x, y=low, high=high, colour=shade))
        else:
            x = x + dodge(index, count)
            marks.append(Points(x=x, y=middle, low=low, high=high, colour=shade))
        marks.append(Line(x=x, y=middle, colour=shade, label=row[1:-1]))
    rest = f" The first {count} of {others.size:,} series are drawn." * (others.size > count)
    title = f"{spoken(name, fit.meanings)} by {axis.rpartition('_')[2]}"
    return Chart(title, marks, axis.rpartition("_")[2], name, fit.band_words + rest, columns=None if spaced else labels)


def _listed(title: str, labels: list[str], values: np.ndarray, is_effect: bool, words: str) -> Chart:
    """Too many to name are put in order, which still shows how much they differ."""
    if len(labels) > MOST_ROWS:
        picks = np.unique(np.linspace(0, len(labels) - 1, MOST_POINTS).astype(int))
        middle, low, high = values[:, np.argsort(values[0])[picks]]
        marks: list[Mark] = [Band(x=picks + 1, y=low, high=high), Points(x=picks + 1, y=middle)]
        return Chart(title, marks, f"all {len(labels):,}, in order", caption=words)
    marks = [Line(x=[0, 0], y=[-0.5, len(labels) - 0.5], colour=GREY, dashed=True)] * is_effect
    marks.append(Points(x=values[0], y=np.arange(len(labels)), low=values[1], high=values[2]))
    return Chart(title, marks, caption=words + " On the link scale." * is_effect, rows=labels)


def thinned(fit: Fitted) -> dict[str, np.ndarray]:
    return fit.points(CURVE_DRAWS)


def detection_charts(fit: Fitted) -> Iterator[Chart]:
    with fit.computing():
        found = fit.model.detection_curve(fit.study, fit.survey, thinned(fit))
    if found:
        middle, low, high = fit.intervals(np.asarray(found["curves"]))[list(fit.band)].to_numpy().T
        x = np.asarray(found["distances"])
        marks = [
            Bars(x=np.asarray(found["edges"]), y=np.asarray(found["heights"]), colour=GREY, label="observed"),
            Band(x=x, y=low, high=high),
            Line(x=x, y=middle, label="fitted"),
        ]
        yield Chart("Detection against distance", marks, "distance", found["label"], fit.band_words)


def check_charts(check: Replicates) -> Iterator[Chart]:
    for name, p_value in check.table["p_value"].items():
        observed = check.tree["observed_data"].dataset[stored_name(str(name))]
        copies = check.tree[GROUPS[check.prior]].dataset[stored_name(str(name))].values[0].reshape(-1, observed.size)
        low, middle, high = np.quantile(copies, [0.025, 0.5, 0.975], axis=0)
        counts = observed.values.ravel()
        axes = {str(axis).removeprefix(f"{observed.name}_"): list(observed[axis].values) for axis in observed.dims}
        labels = np.array([row[1:-1] for row in Quantity(axes).rows("")], object)
        # Cells that are empty throughout say nothing, as below the diagonal of an m-array.
        filled = np.flatnonzero((counts > 0) | (high > 0))
        kept = np.arange(filled.max(initial=0) + 1) if len(axes) < 2 or not len(filled) else filled
        rest = f" The first {MOST_CELLS_DRAWN} of {len(kept):,} cells are drawn." * (len(kept) > MOST_CELLS_DRAWN)
        kept = kept[:MOST_CELLS_DRAWN]
        x, key = np.arange(len(kept)), "replicates: median and 95%"
        marks: list[Mark] = [Points(x=x - 0.1, y=middle[kept], low=low[kept], high=high[kept], label=key)]
        if len(kept) > 30:
            marks = [Band(x=x, y=low[kept], high=high[kept]), Line(x=x, y=middle[kept], label=key, thin=True)]
        marks.append(Points(x=x + 0.1 * (len(kept) <= 30), y=counts[kept], colour=BLACK, label="observed"))
        caption = f"Freeman-Tukey p = {p_value:.2f}.{rest}"
        yield Chart(sentence(str(name)), marks, ", ".join(axes), "count", caption, columns=list(labels[kept]))
