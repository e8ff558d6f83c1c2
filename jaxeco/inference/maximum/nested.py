"""The likelihood of a model as a slice of a larger model's, so that many candidates share one compilation."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit

from jaxeco.inference.maximum.likelihood import Likelihood, Report
from jaxeco.inference.nesting import embeddings
from jaxeco.protocol.study import Study

INVERSE_LINKS: dict[str, Callable[[Any], Any]] = {"logit": expit, "log": np.exp, "identity": np.asarray}
LARGEST_CONDITION = 1e6


class Nested(Likelihood):
    """A position here is `basis @ position` in the `whole`. Its values are reported under this study's own names."""

    def __init__(self, study: Study, whole: Likelihood, basis: np.ndarray, inverses: dict[str, np.ndarray]) -> None:
        self.study, self.size, self._whole, self._basis = study, study.size, whole, basis
        self._readings = []
        for name, predictor in study.predictors.items():
            block, link = predictor.blocks[0], "identity" if predictor.cells is None else predictor.link.name
            source, shape = whole.study.predictors[name].blocks[0].name, block.reports[block.name].shape
            self._readings.append((source, inverses[name], INVERSE_LINKS[link], block.name, shape))

    def starts(self, seed: int) -> np.ndarray:
        return self._whole.starts(seed) @ self._basis

    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self._whole(self._basis @ position)
        return value, gradient @ self._basis

    def report(self, position: np.ndarray) -> Report:
        report = self._whole.report(self._basis @ position)
        values = dict(report.values)
        with np.errstate(over="ignore"):
            for source, inverse, link, name, shape in self._readings:
                values[name] = link(inverse @ np.asarray(values.pop(source))).reshape(shape)
        return report._replace(values=values)


def likelihood_within(study: Study, larger: Study | None) -> Likelihood:
    """By the programs of `larger`, whose formulas all have coefficients, if it can stand in. Else by its own."""
    matrices = None if larger is None else embeddings(study, larger)
    if larger is None or matrices is None:
        return Likelihood(study, study.observed)
    whole, parts, start = Likelihood(larger, larger.observed), [], 0
    by_block = {larger.predictors[name].blocks[0].name: matrix for name, matrix in matrices.items()}
    typical = np.sin(np.arange(1.0, larger.size + 1))
    at_typical, *at_units = (whole.report(position).values for position in (typical, *np.eye(larger.size)))
    for block in larger.free_blocks:
        own, start, part = slice(start, start + block.size), start + block.size, np.eye(block.size)
        if block.name in by_block:
            # Coefficients are linear in their own coordinates, unless the family has coordinates of its own.
            slopes = np.stack([values[block.name] for values in at_units[own]], 1)
            spanning = np.linalg.solve(slopes, by_block[block.name])
            is_linear = np.allclose(slopes @ typical[own], at_typical[block.name], rtol=1e-9, atol=0)
            if not (is_linear and np.linalg.cond(spanning / np.linalg.norm(spanning, axis=0)) < LARGEST_CONDITION):
                return Likelihood(study, study.observed)
            part = np.linalg.qr(spanning)[0]
            # From the well-scaled coordinates, since the coefficients themselves may differ by many powers of ten.
            by_block[block.name] = np.linalg.solve(part.T @ spanning, part.T @ np.linalg.inv(slopes))
        parts.append(part)
    inverses = {name: by_block[each.blocks[0].name] for name, each in larger.predictors.items()}
    return Nested(study, whole, block_diag(*parts), inverses)
