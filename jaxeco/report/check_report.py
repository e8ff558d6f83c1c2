"""A predictive check as charts, and as a section of a page."""

from collections.abc import Iterator

import numpy as np

from jaxeco.checks.predictive import GROUPS, Replicates
from jaxeco.report.charts import BLACK, Band, Chart, Line, Mark, Points
from jaxeco.report.page import Section
from jaxeco.report.wording import sentence
from jaxeco.results.tree import stored_name
from jaxeco.terms.labels import Quantity

MOST_CELLS_DRAWN = 200
READING = {
    False: "The p-value is the share of replicates that lie further from the model's expectation than the data do. "
    "One near 0 shows a poor fit. The data are used twice, so a middling one is weak evidence of a good fit.",
    True: "The p-value is the share of data sets simulated from the prior that lie further from their mean than the "
    "data do. One near 0 shows that the priors all but rule these data out.",
}


def check_section(check: Replicates, title: str = "") -> Section:
    return (
        Section(title, [check.verdict, READING[check.prior]]).draw(lambda: check_charts(check), 9).tabulate(check.table)
    )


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
