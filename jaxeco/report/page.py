"""A self-contained page of sections. Whatever goes into it is escaped, and it may load and run nothing."""

import itertools
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxeco import __version__
from jaxeco.data.source import TABLES
from jaxeco.errors import InputError
from jaxeco.report import svg
from jaxeco.report.charts import Chart
from jaxeco.results import storage
from jaxeco.results.summary import brief

MOST_ROWS, MOST_COLUMNS, LONGEST_CELL = 200, 40, 300


@dataclass
class Section:
    """`tables` and `figures` are ready for the template. `notes` are small print."""

    title: str
    text: Sequence[str] = ()
    figures: list[dict[str, Any]] = field(default_factory=list)
    tables: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def draw(self, charts: Callable[[], Iterable[Chart]], most: int) -> "Section":
        """Add charts. A fault in them costs only these charts, and the page says so."""
        try:
            for count, chart in enumerate(itertools.islice(charts(), most + 1)):
                if count == most:
                    self.notes.append(
                        f"Only the first {most} charts of this kind are shown. jaxeco.plots has the rest."
                    )
                else:
                    self.figures.append({"chart": chart, "svg": svg.draw(chart)})
        except Exception as error:  # The rest of the page is worth more than any one chart.
            self.fail(error)
        return self

    def fail(self, error: Exception) -> None:
        is_refusal = isinstance(error, InputError)
        self.notes.append(str(error) if is_refusal else f"Part of this section could not be drawn: {error!r}")

    def tabulate(self, table: pd.DataFrame, title: str = "", rest: str = "", most: int = MOST_ROWS) -> "Section":
        """Add the start of a table. `rest` says where all of it is."""
        shown = table.iloc[:most, :MOST_COLUMNS]
        shown = shown.reset_index() if any(shown.index.names) or shown.index.dtype.kind not in "iu" else shown
        cut = [f"{most:,} of {len(table):,} rows"] * (len(table) > most)
        cut += [f"{MOST_COLUMNS} of {table.shape[1]:,} columns"] * (table.shape[1] > MOST_COLUMNS)
        self.tables.append(
            {
                "title": title,
                "columns": ["" if column == "index" else str(column) for column in shown.columns],
                "numeric": [dtype.kind in "fiu" for dtype in shown.dtypes],
                "rows": [[_cell(value) for value in row] for row in shown.itertuples(index=False)],
                "note": f"The first {' and '.join(cut)}. {rest}" if cut else "",
            }
        )
        return self


def _cell(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    value = value + 0.0 if isinstance(value, float) else value  # What was rounded up to zero loses its sign.
    text = "" if value is None or value is pd.NA else brief(value)
    return text if len(text) <= LONGEST_CELL else text[:LONGEST_CELL] + "\N{HORIZONTAL ELLIPSIS}"


def render(
    title: str,
    subtitle: str,
    answer: Sequence[str],
    cautions: Sequence[Mapping[str, str]],
    sections: Iterable[Section],
    all_clear: str = "",
    whole: bool = True,
) -> str:
    """The page or, unless `whole`, a fragment whose styles leave a notebook alone."""
    filled = [each for each in sections if each.text or each.figures or each.tables or each.notes]
    opening = {"title": title, "subtitle": subtitle, "answer": answer, "cautions": cautions, "all_clear": all_clear}
    return _template().render(**opening, sections=filled, whole=whole, version=__version__)


@cache
def _template() -> Any:
    import jinja2

    loader = jinja2.FileSystemLoader(Path(__file__).with_name("templates"))
    options: dict[str, Any] = {"trim_blocks": True, "lstrip_blocks": True, "undefined": jinja2.StrictUndefined}
    return jinja2.Environment(loader=loader, autoescape=True, **options).get_template("page.html")


def add_report(folder: Path, page: Callable[[], str]) -> None:
    """Write report.html beside results that are already safe, so that no fault in it can lose them."""
    try:
        text = page()
        with storage.staged(folder, replace_all=False) as scratch:
            (scratch / "report.html").write_text(text, encoding="utf-8", errors="replace")
    except Exception as error:
        message = f"The results are saved in {folder}, but report.html could not be made: {error}"
        warnings.warn(message, RuntimeWarning, stacklevel=3)


def _dotted(name: str, value: Any) -> list[tuple[str, str]]:
    if not isinstance(value, Mapping):
        return [(name, str(value))]
    return [entry for key, item in value.items() for entry in _dotted(f"{name}.{key}", item)]


def model_section(model: Mapping[str, Any], title: str = "Model and priors") -> Section:
    """The settings and priors of a model as run.json has them."""
    settings = []
    for key, value in model.items():
        if key == "data":  # A page is passed around, and the folders above a file are nobody's business.
            value = {name: Path(item).name if name in TABLES else item for name, item in value.items()}
        if key != "priors":
            settings += _dotted(key, value)
    section = Section(title).tabulate(
        pd.DataFrame(settings, columns=["setting", "value"]), rest="run.json has them all."
    )
    if priors := model.get("priors"):
        section.tabulate(
            pd.DataFrame(priors.items(), columns=["parameter", "prior"]), rest="run.json has them all.", most=60
        )
    return section
