"""Whether one formula is a special case of another, as a trend over the occasions is of a value for each."""

import numpy as np

from jaxeco.terms.formulas.cells import cells_of
from jaxeco.terms.formulas.predictor import Predictor

MOST_CELLS_COMPARED = 20_000_000


def embedding(large: Predictor, small: Predictor) -> np.ndarray | None:
    """The matrix that takes the link-scale parameters of `small` to those of `large`, if there is one."""
    try:
        indices = np.stack([each.ravel() for each in np.broadcast_arrays(large.design.index, small.design.index)])
    except ValueError:
        return None
    rows = np.unique(indices[:, (indices >= 0).all(0)], axis=1)
    if _offsets(large) != _offsets(small) or not 0 < rows.shape[1] * large.blocks[0].size <= MOST_CELLS_COMPARED:
        return None
    basis, wanted = _columns(large)[rows[0]], _columns(small)[rows[1]]
    # Columns of one size, since a covariate may be in any units.
    wide, narrow = (np.maximum(np.abs(each).max(0), 1e-300) for each in (basis, wanted))
    found = np.linalg.lstsq(basis / wide, wanted / narrow)[0]
    return found * narrow / wide[:, None] if np.abs(wanted / narrow - basis / wide @ found).max() < 1e-9 else None


def _offsets(predictor: Predictor) -> set[str]:
    return {factor for factor in predictor.design.formula.variables if factor.startswith("offset(")}


def _columns(predictor: Predictor) -> np.ndarray:
    """[distinct row, parameter]"""
    design, block = predictor.design, predictor.blocks[0]
    quantity = block.reports[block.name]
    if predictor.cells is not None:
        return 1.0 * (cells_of(design)[2][:, None] == np.arange(quantity.size))
    return np.nan_to_num(design.matrix(design.rows)[list(quantity.axes["term"])].to_numpy(float))
