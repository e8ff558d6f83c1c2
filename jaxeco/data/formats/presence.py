"""Program PRESENCE's .pao.

In order: the numbers of sites and surveys; a row of detections for each site, perhaps ending in a frequency; the
number of site covariates, then each one's name and values; the same for survey covariates; the surveys in each season;
a title; and the sites' names. A two-species file repeats all its sites for the second species.
"""

import re

import numpy as np
import pandas as pd

from jaxeco.data import limits
from jaxeco.data.formats.cells import Columns, Frame
from jaxeco.data.formats.values import shown_mark
from jaxeco.data.source import Source, as_list
from jaxeco.errors import InputError


class _Lines:
    def __init__(self, text: str, name: str) -> None:
        limits.check_size(name, text.count("\n"), limits.ROWS, "rows")
        self.name = name
        self.lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip(" \t\x1a")]
        self.at = 0

    def left(self) -> int:
        return len(self.lines) - self.at

    def take(self, what: str) -> str:
        if not self.left():
            raise InputError(f"{self.name} ends before {what}. It was cut short: save it again from PRESENCE.")
        self.at += 1
        return self.lines[self.at - 1][1]

    def after_title(self) -> list[str]:
        """A title that was left blank shows as a longer step between lines than the file's first."""
        steps = np.diff([number for number, _ in self.lines[: self.at + 1]])
        is_blank = self.left() > 0 and steps[-1] > steps[0]
        return [line.strip() for _, line in self.lines[self.at + (not is_blank) :]]

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.name}, row {self.lines[self.at - 1][0]}: {problem}")

    def numbers(self, what: str, count: int | None = None) -> list[int]:
        words = re.split(r"[\s,]+", self.take(what).strip(" \t,"))
        return self.whole(words, what, count)

    def whole(self, words: list[str], what: str, count: int | None = None) -> list[int]:
        if not all(re.fullmatch(r"[0-9]{1,9}", word) for word in words) or count not in (None, len(words)):
            raise self.error(f"this should be {what}. Check the counts above it, or save it again from PRESENCE.")
        return [int(word) for word in words]

    def block(self, rows: int, widths: tuple[int, ...], what: str) -> np.ndarray:
        cells = []
        for _ in range(rows):
            line = self.take(f"the last row of {what}")
            words = [word.strip() for word in line.rstrip().split("\t")]
            if len(words) not in widths:
                words = line.split() if len(line.split()) in widths else line.strip().split(",")
            if len(words) not in widths:
                raise self.error(f"this row of {what} should have {widths[0]} values. Write - for any that is missing.")
            widths = (len(words),)
            cells.append(words)
        return np.array(cells, object)

    def covariates(self, kind: str, rows: int, width: int) -> list[tuple[str, np.ndarray]]:
        count = self.numbers(f"the number of {kind} covariates", 1)[0] if self.left() else 0
        found = []
        for _ in range(count):
            name = self.take(f"the name of a {kind} covariate").strip()
            found.append((name, self.block(rows, (width,), name)))
        return found


def pao_cells(text: str, name: str, source: Source) -> Frame:
    lines = _Lines(text, name)
    sites, surveys = lines.numbers("the numbers of sites and surveys", 2)
    if not sites or not surveys:
        raise lines.error("there are no sites or no surveys. Correct the two numbers.")
    limits.check_shape(name, sites, surveys)
    detections = lines.block(sites, (surveys, surveys + 1), "detections")
    rows = np.array([number for number, _ in lines.lines[1 : 1 + sites]])
    by_site = lines.covariates("site", sites, 1)
    by_survey = lines.covariates("survey", sites, surveys)
    endings = _endings(lines, surveys)
    names = lines.after_title()[:sites]

    species = _stacked_species(source, [values for _, values in by_site], sites, name)
    each = sites // max(len(species), 1)
    if len(set(names[:each])) < each:
        names = [str(at + 1) for at in range(each)]
    columns: Columns = [("site", np.resize(np.array(names[:each], object), sites))]
    if species:
        columns.append(("species", np.repeat(np.array(species, object), each)))
    if detections.shape[1] > surveys:
        columns.append(("freq", detections[:, -1]))
    columns += [(covariate, values[:, 0]) for covariate, values in by_site]
    for stem, values in [("y", np.where(detections == "-1", "-", detections)), *by_survey]:
        columns += [(f"{stem}.{ending}", values[:, at]) for at, ending in enumerate(endings)]
    cells = np.column_stack([values for _, values in columns])
    return Frame(columns, name, rows, shown_mark(pd.unique(cells.ravel()[:100_000])), keys=("encoding", "groups"))


def _endings(lines: _Lines, surveys: int) -> list[str]:
    counts = [surveys]
    if lines.left():
        what = "the number of surveys in each season"
        seasons, _, methods = lines.take(what).partition(";")
        if methods.strip() not in ("", "0", "1"):
            raise lines.error("these are multi-method data, which are not read from a .pao. Save them as a table.")
        counts = [count for count in lines.whole(re.split(r"[\s,]+", seasons.strip(" \t,")), what) if count]
        if len(counts) == 1 and surveys % counts[0] == 0:
            counts *= surveys // counts[0]
        if counts and sum(counts) != surveys:
            raise lines.error(f"the surveys of the seasons do not add up to {surveys}. Correct them.")
    if len(counts) < 2:
        return [str(visit + 1) for visit in range(surveys)]
    return [f"{season + 1}.{visit + 1}" for season, count in enumerate(counts) for visit in range(count)]


def _stacked_species(source: Source, covariates: list[np.ndarray], sites: int, name: str) -> list[str]:
    """The species whose rows follow one another, if there are several. PRESENCE calls them A and B."""
    species = [str(item) for item in as_list(source.groups) or as_list(source.species)]
    if len(species) > 1 or source.groups is not None:
        if sites % len(species) or isinstance(source.groups, dict):
            raise InputError(f"The {sites} rows of {name} do not divide among {species}. List each species once.")
        return species if len(species) > 1 else []
    half = sites // 2
    repeated = sites % 2 == 0 and all((values[:half] == values[half:]).all() for values in covariates)
    return ["A", "B"] if repeated and any(len(set(values[:, 0])) > 4 for values in covariates) else []
