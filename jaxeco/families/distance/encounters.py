"""The variance of the encounter rate by the survey's design: that between lines, whatever the model says.

For one density it is the estimator R2 of Fewster and others (2009, Biometrics 65:225-236), which Distance uses.
Where density has covariates, the counts are set against what the model expects, and not against effort alone.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

FEWEST_LINES = 4
"""With fewer, the variance between lines is taken to be the Poisson's at least."""


class Spread(NamedTuple):
    """Squared coefficients of variation. `doubt` is the sum that Satterthwaite's degrees of freedom divide by."""

    design: float
    poisson: float
    doubt: float


class Encounters(NamedTuple):
    """By transect. The lines of one `stratum` estimate one density, and `abundance` is what each stands for."""

    counts: np.ndarray
    expected: np.ndarray
    abundance: np.ndarray
    line: np.ndarray
    stratum: np.ndarray

    def weights(self, chosen: np.ndarray | bool = True) -> np.ndarray:
        """The share by which one more object in each stratum raises the abundance of the `chosen` transects."""
        seen, part = np.bincount(self.stratum, self.counts), np.bincount(self.stratum, self.abundance * chosen)
        return part / (part.sum() or 1) / np.where(seen > 0, seen, np.inf)

    @property
    def _fitted(self) -> np.ndarray:
        """`expected`, scaled to the number seen in each stratum."""
        seen, expected = np.bincount(self.stratum, self.counts), np.bincount(self.stratum, self.expected)
        return self.expected * (seen / np.maximum(expected, 1e-300))[self.stratum]

    def spread(self, chosen: np.ndarray | bool = True) -> Spread:
        stratum, weights = self.stratum, self.weights(chosen)
        seen = np.bincount(stratum, self.counts)
        pair = pd.factorize(self.line.astype(np.int64) * len(seen) + stratum)[0]
        first = np.unique(pair, return_index=True)[1]
        lines = np.bincount(stratum[first], minlength=len(seen))
        scale = weights * np.sqrt(lines / np.maximum(lines - 1, 1))
        residuals = scale[stratum] * (self.counts - self._fitted)
        own, poisson = np.bincount(stratum[first], np.bincount(pair, residuals) ** 2, len(seen)), weights**2 * seen
        is_thin = (own < poisson) & ((lines < FEWEST_LINES) | (own < 1e-9 * poisson))
        design = np.sum(np.bincount(self.line, residuals) ** 2) + np.sum((poisson - own)[is_thin])
        return Spread(float(design), float(poisson.sum()), float(np.sum((own**2 / np.maximum(lines - 1, 1))[~is_thin])))

    def modelled(self, chosen: np.ndarray | bool, excess: float) -> float:
        """The squared CV under the model, if the density on a line has this squared CV about its mean."""
        parts = np.bincount(self.line, self.weights(chosen)[self.stratum] * self._fitted)
        return float(self.spread(chosen).poisson + excess * np.sum(parts**2))
