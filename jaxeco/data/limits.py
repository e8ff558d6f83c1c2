"""Limits on the size of input, far above real studies. docs/data.md states them."""

import numpy as np

from jaxeco.errors import InputError

FILE_BYTES = 256 * 2**20
ROWS = 5_000_000
COLUMNS = 20_000
CELLS = 50_000_000
SHEET_CELLS = 20_000_000
R_STRINGS = 2_000_000
COUNT = 10**9


def check_size(name: str, size: int, limit: int, what: str) -> None:
    if size > limit:
        raise InputError(
            f"{name} is too large: it comes to more than the limit of {limit:,} {what}. "
            "Leave out what the model does not use, or split the data."
        )


def check_some(name: str, counts: np.ndarray, what: str) -> None:
    if not counts.any():
        raise InputError(f"{name} holds no {what}: every count of them is 0. Correct the counts.")


def check_shape(name: str, rows: int, columns: int) -> None:
    check_size(name, rows, ROWS, "rows")
    check_size(name, columns, COLUMNS, "columns")
    check_size(name, rows * columns, CELLS, "cells")
