"""secr's text files, which have no header, and its capthist objects."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.data import limits
from jaxeco.data.formats.cells import Frame, choose_part
from jaxeco.data.formats.opening import is_r_data, is_workbook, read_bytes
from jaxeco.data.formats.text import decode
from jaxeco.errors import InputError

HEADINGS = {"file": ("session", "animal", "occasion", "detector"), "detectors": ("detector", "x", "y"), "mask": "xy"}
NUMBERS_AT = {"file": [2], "detectors": [1, 2], "mask": [0, 1]}
"""The fields that hold numbers in a row of data, and would not in a header."""
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_KINDS = {"single": "multi", "multi": "multi", "proximity": "proximity", "count": "count"}


def secr_cells(name: str, key: str, encoding: str | None) -> Frame | None:
    """The file of this key of [data], or None if it is in neither of secr's forms."""
    data, path, part = read_bytes(name)
    if is_r_data(data):
        return _capthist(data, path.name, part, encoding) if key == "file" else None
    if is_workbook(data) or part is not None:
        return None
    lines = decode(data, path.name, encoding).splitlines()
    rows = ((at, re.split(r"[\s,]+", own)) for at, line in enumerate(lines, 1) if (own := _uncommented(line)))
    head = [row for _, row in zip(range(3), rows, strict=False)]
    if not head or not all(_is_data(row, key) for _, row in head):
        return None
    limits.check_size(path.name, len(lines), limits.ROWS, "rows")
    numbers, fields = zip(*head, *rows, strict=True)
    for number, row in zip(numbers, fields, strict=True):
        if len(row) != len(fields[0]):
            raise InputError(
                f"{path.name}, row {number}: it has {len(row)} fields, and the first row has {len(fields[0])}. "
                "Give every row the same fields, with NA in a gap."
            )
    columns = list(np.array(fields, object).T)
    comment = lines[numbers[0] - 2].lstrip("# ").split() if numbers[0] > 1 else []
    uses = len(re.split(r"[\s,]+", _uncommented(re.split(r"[\s,]/", lines[numbers[0] - 1])[0])))
    return Frame(_named(columns, key, comment, uses), path.name, np.array(numbers))


def _uncommented(line: str) -> str:
    return re.sub(r"(?<=[\s,])/", " ", line.partition("#")[0]).strip()


def _is_data(row: Sequence[str], key: str) -> bool:
    return len(row) >= len(HEADINGS[key]) and all(_NUMBER.fullmatch(row[at]) for at in NUMBERS_AT[key])


def _named(columns: list[np.ndarray], key: str, comment: list[str], uses: int) -> list[tuple[str, np.ndarray]]:
    """A detector's usage follows its place, as 1101 or as numbers, and its covariates follow a slash."""
    start = len(HEADINGS[key])
    named = list(zip(HEADINGS[key], columns, strict=False))
    if key == "detectors":
        usage = columns[start:uses]
        if len(usage) == 1 and len({*map(len, usage[0])}) == 1 and all(re.fullmatch("[01]+", own) for own in usage[0]):
            usage = list(np.array([[*own] for own in usage[0]], object).T)
        named += [(f"usage.{at}", values) for at, values in enumerate(usage, 1)]
        start = uses
    is_named = len(comment) == len(columns)
    return named + [(comment[at] if is_named else f"V{at + 1}", columns[at]) for at in range(start, len(columns))]


def _capthist(data: bytes, name: str, part: str | None, encoding: str | None) -> Frame | None:
    """As one table, with a row for each capture and one with no animal for each detector and occasion."""
    from jaxeco.data.formats.r_objects import read_objects

    found = {key: item for key, item in read_objects(data, name, encoding).items() if "capthist" in item.classes}
    if not found or (part is not None and part.casefold() not in map(str.casefold, found)):
        return None
    chosen = choose_part(name, part, list(found), list(found), "capthist object")
    name = name if len(found) == 1 else f"{name}#{chosen}"
    tables, kinds = [], set()
    for session, item in (found[chosen].items() or {"1": found[chosen]}).items():
        traps = item.attributes.get("traps")
        if traps is None or len(item.shape) != 3:
            raise InputError(f"{name} has no detectors, or is from secr 2. In R, use updateCH() and save it again.")
        kinds |= {str(kind) for kind in traps.get("detector")}
        counts = np.nan_to_num(item.array())
        places = pd.DataFrame({axis: traps.items()[axis].column() for axis in "xy"})
        labels = item.labels(2) or [str(at + 1) for at in range(len(places))]
        places = places.assign(detector=labels, **_covariates(traps))
        usage = traps.attributes["usage"].array() if "usage" in traps.attributes else np.ones(counts.shape[:0:-1])
        detector, occasion = np.indices(usage.shape).reshape(2, -1)
        tables.append(places.iloc[detector].assign(session=session, occasion=occasion + 1, usage=usage.ravel()))
        animals = pd.DataFrame({"animal": item.labels(0) or np.arange(len(counts)) + 1, **_covariates(item)})
        animal, occasion, detector = np.nonzero(counts)
        caught = {"occasion": occasion + 1, "detector": np.array(labels, object)[detector], "session": session}
        number = counts[animal, occasion, detector]
        tables.append(animals.iloc[animal].assign(**caught, count=abs(number), lost=(number < 0).astype(float)))
    if len(kinds) > 1 or not kinds <= _KINDS.keys():
        raise InputError(f"{name} has {' and '.join(sorted(kinds))} detectors. jaxeco takes {', '.join(_KINDS)}.")
    table = pd.concat(tables, ignore_index=True)
    columns = [(str(heading), table[heading].to_numpy()) for heading in table]
    return Frame(columns, name, facts={"detector": _KINDS[kinds.pop()]})


def _covariates(item: Any) -> dict[str, np.ndarray]:
    table = item.attributes.get("covariates")
    return {} if table is None else {name: np.asarray(own.column()) for name, own in table.items().items()}
