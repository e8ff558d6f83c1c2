"""A spatial effect, `spatial(X, Y)`: a Gaussian process with Matern 3/2 covariance, as a sum of sines.

    cov(d) = sd^2 (1 + k d) exp(-k d),   k = sqrt(12) / range,   so the correlation is 0.14 at a distance of `range`

On a box around the sites, the field is sum_ij w[i, j] sin(i pi x / width) sin(j pi y / height), where each weight is an
independent normal with the variance that the spectral density gives (Solin and Sarkka 2020, Statistics and Computing
30:419-446). So the cost is linear in sites, and no matrix is factorised.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.errors import InputError
from jaxeco.terms.blocks import Block, normal_log_density
from jaxeco.terms.formulas.lookup import Change, moved_stack
from jaxeco.terms.labels import Quantity, numbered
from jaxeco.terms.node import Arrays, Node, host, static

MARGIN = 0.25
"""How far the box reaches beyond the sites, as a share of their extent. The field is zero on its walls."""
USUAL_RANGE, RANGE_LOG_SCALE = 0.25, 0.5
"""The default prior on the range is log-normal, and its median is this share of the extent."""
MOST_VARIANCE_LOST = 0.2
KILOMETRES_A_DEGREE = 111.195
LONGITUDES = ("lon", "long", "lng", "longitude", "decimallongitude")
LATITUDES = ("lat", "latitude", "decimallatitude")


class Box(NamedTuple):
    """A place is `unit` times its coordinates' distance from `centre`. `extent` is the sites' diagonal."""

    centre: np.ndarray
    unit: np.ndarray
    sides: np.ndarray
    extent: float

    @classmethod
    def around(cls, names: Sequence[str], points: np.ndarray, where: str) -> Self:
        """`points` is [2, site]. Degrees, which their columns' names give away, become kilometres."""
        low, high, unit = points.min(1), points.max(1), np.ones(2)
        words = ["".join(filter(str.isalnum, name.casefold())) for name in names]
        for east, north in ((0, 1), (1, 0)):
            if words[east] in LONGITUDES and words[north] in LATITUDES and np.abs(points[north]).max() <= 90:
                if high[east] - low[east] > 90 or high[north] - low[north] > 30:
                    raise InputError(
                        f"{where}: the sites spread over too much of the globe, or across longitude 180, to be laid "
                        "flat here. Project them, and give spatial() the projected columns."
                    )
                unit[[east, north]] = math.cos(math.radians((low + high)[north] / 2)), 1
                unit *= KILOMETRES_A_DEGREE
        if not (extent := float(np.hypot(*(high - low) * unit))):
            raise InputError(f"{where}: every site is at one place, so there is no spatial effect to estimate.")
        return cls((low + high) / 2, unit, (high - low) * unit + 2 * MARGIN * extent, extent)

    def from_walls(self, points: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Each coordinate's distance from the box's lower wall, which stops at the walls."""
        each = zip(points, self.centre, self.unit, self.sides, strict=True)
        return [np.clip((own - centre) * unit + side / 2, 0, side) for own, centre, unit, side in each]


class FieldLookup(Node):
    """The sines of each cell's two coordinates, which run along the first axis."""

    across: np.ndarray
    up: np.ndarray

    def __call__(self, weights: Array) -> Array:
        flat = jnp.matmul(weights, self.up.reshape(len(self.up), -1), precision="highest")
        return (flat.reshape(self.across.shape) * self.across).sum(0)

    def arrays(self) -> list[Any]:
        return [*self.across, *self.up]

    def moved(self, change: Change, count: int) -> Self:
        return self.replace(across=moved_stack(self.across, change), up=moved_stack(self.up, change))


class Field(Block):
    """The weights of the sines. Their standard deviation is element `which` of `sd`, and `reach` names the range."""

    frequencies: np.ndarray  # [across, up], squared
    area: np.ndarray
    sd: str = static()
    which: int = static()
    reach: str = static()
    box: Box = host()

    @classmethod
    def of(cls, name: str, box: Box, basis: int, sd: str, which: int, reach: str) -> Self:
        counts = np.maximum(np.round(box.sides * math.sqrt(basis / box.sides.prod())), 2).astype(int)
        across, up = (np.pi * np.arange(1, count + 1) / side for count, side in zip(counts, box.sides, strict=True))
        return cls(
            name=name,
            reports={name: Quantity({"wave across": numbered(1, counts[0]), "wave up": numbered(1, counts[1])})},
            frequencies=across[:, None] ** 2 + up**2,
            area=np.array(box.sides.prod()),
            sd=sd,
            which=which,
            reach=reach,
            box=box,
        )

    @property
    def size(self) -> int:
        return self.frequencies.size

    @property
    def pooled(self) -> bool:
        return True

    def variances(self, reach: Any) -> Any:
        """Of each weight, for a field whose own is 1."""
        square = reach**2 / 12
        return 24 * np.pi * square / self.area * (1 + self.frequencies * square) ** -2.5

    def constrain(self, free: Array, earlier: Arrays) -> tuple[Arrays, Array]:
        spread = earlier[self.sd][self.which] * jnp.sqrt(self.variances(earlier[self.reach]))
        return {self.name: spread * free.reshape(self.frequencies.shape)}, normal_log_density(free)

    def draw(self, key: Array, earlier: Arrays) -> Arrays:
        return self.constrain(jax.random.normal(key, (self.size,)), earlier)[0]

    def sines(self, points: Sequence[np.ndarray]) -> FieldLookup:
        places = np.broadcast_arrays(*self.box.from_walls(points))
        each = zip(places, self.frequencies.shape, self.box.sides, strict=True)
        across, up = (np.sin(np.multiply.outer(np.pi * np.arange(1, n + 1) / side, at)) for at, n, side in each)
        return FieldLookup(across=across, up=up)

    def at(
        self, points: Sequence[np.ndarray], draws: Mapping[str, np.ndarray], luck: np.random.Generator
    ) -> np.ndarray:
        """[draw, place]. Beyond the sites the walls squeeze the field to zero, so what they take is drawn afresh."""
        weights, sines = draws[self.name], self.sines(points)
        inside = sum((weights[:, wave] @ sines.up) * across for wave, across in enumerate(sines.across))
        walls = zip(self.box.from_walls(points), self.box.sides, strict=True)
        gap = np.minimum(*(np.minimum(at, side - at) for at, side in walls))
        margin = MARGIN * self.box.extent
        if not (gap < margin * (1 - 1e-9)).any():
            return np.asarray(inside)
        here, edge = (_correlation(2 * own / draws[self.reach][:, None]) for own in (gap, margin))
        taken = np.clip((here - edge) / (1 - edge), 0, 1)
        return inside + np.sqrt(taken) * (draws[self.sd][:, self.which] * luck.standard_normal(len(weights)))[:, None]

    def cautions(self, draws: Mapping[str, np.ndarray]) -> list[tuple[str, str]]:
        reach = float(np.median(draws[self.reach]))
        highest = min(self.frequencies[0, -1], self.frequencies[-1, 0])
        lost = (1 + highest * reach**2 / 12) ** -1.5
        message = (
            f"{self.reach} is about {reach:.3g}, and a field of {self.size} waves is too coarse for it: "
            f"up to {lost:.0%} of its variance lies in finer detail. "
            f"Fit again with more, as in spatial(X, Y, basis={4 * self.size})."
        )
        return [("coarse_field", message)] if lost > MOST_VARIANCE_LOST else []


def _correlation(ranges_apart: np.ndarray) -> np.ndarray:
    scaled = math.sqrt(12) * ranges_apart
    return (1 + scaled) * np.exp(-scaled)
