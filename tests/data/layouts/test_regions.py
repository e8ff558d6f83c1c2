"""A slip in the region of one row of a flat file would add a transect, and perhaps a whole region."""

import pandas as pd
import pytest

from jaxeco.data.layouts.distances.reader import read_distances
from jaxeco.data.layouts.distances.strip import Strip
from jaxeco.data.source import Source
from jaxeco.errors import InputError


def read(rows, **columns):
    regions, transects = zip(*(row.rsplit(" ", 1) for row in rows.split(", ")), strict=True)
    table = pd.DataFrame({"Region.Label": regions, "Sample.Label": transects, "Effort": 2, "distance": 1})
    return read_distances(Source(file=table.assign(**columns)), Strip(False, 0, 10))


@pytest.mark.parametrize(
    ("rows", "columns", "message"),
    [
        ("hills 1, hill 1, hills 1, hills 2", {"Area": 50}, "row 2.*transect 1 is in hill here, and in hills"),
        ("hills 1, hills 1, x 1, hills 2, fen 1, fen 2", {}, "row 3.*transect 1 is in x here"),
        ("hills 1, hills 1, fen 1, hills 2, fen 3, fen 4", {"Area": 0}, "row 3.*transect 1 is in fen here"),
        ("hills 1, hills 1, hils 2", {"Area": 50}, "row 3.*hils has this row alone, and the area of hills"),
        ("hills 1, hills 1, hils 1", {"Area": 50}, "row 3.*hils"),
        ("hills 1, fen 1, fen 2", {"Area": [50, 50, 80]}, "two values of Area"),
    ],
)
def test_a_slip_in_the_region_of_one_row_is_refused(rows, columns, message):
    with pytest.raises(InputError, match=message):
        read(rows, **columns)


@pytest.mark.parametrize(
    ("rows", "columns", "transects"),
    [
        ("hills 1, hills 1, hills 2, fen 1, fen 2", {"Area": 50}, 4),
        ("hills 1, hills 1, hills 2, fen 1", {"Area": [50, 50, 50, 80]}, 3),
        ("hills 1, hills 1, hills 2, fen 2, fen 3", {"Effort": [2, 2, 1.5, 0.5, 2]}, 4),
        ("hills 1, hills 1, fen 1", {"Area": 50}, 2),
        ("Block A 1, Block A 1, Block B 2, Block2 3, Block1 4, Block1 4", {"Area": 50}, 4),
        ("hills 1, hills 1, Hills. 1", {"Area": 50}, 1),
    ],
)
def test_regions_may_share_labels_and_areas(rows, columns, transects):
    assert read(rows, **columns).size("transect") == transects
