"""The search for a maximum and the stencil's delta method, on functions that need no compilation."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import expit, logsumexp

from jaxeco.checks.maximum import maximum_cautions
from jaxeco.errors import InputError
from jaxeco.fitting.forecast import Forecast
from jaxeco.inference.maximum.likelihood import MOST_STARTS, Likelihood, differences
from jaxeco.inference.maximum.search import search
from jaxeco.inference.maximum.stencil import STEP, Stencil


class Surface(Likelihood):
    def __init__(self, height, size=2):
        self.height, self.size = height, size

    def starts(self, seed):
        return np.random.default_rng(seed).uniform(-1.5, 1.5, (MOST_STARTS, self.size))

    def __call__(self, position):
        if not np.isfinite(value := self.height(position)):
            return -np.inf, np.zeros(self.size)
        with np.errstate(invalid="ignore"):
            gradient = differences(lambda at: np.array([self.height(at)]), position)[0]
        return (value, gradient) if np.isfinite(gradient).all() else (-np.inf, np.zeros(self.size))


def warned(summit, tied=()):
    found = SimpleNamespace(boundary=[], ridge=[], tied=tied)
    return dict(maximum_cautions(summit, found, False))


@pytest.mark.parametrize(("drop", "is_warned"), [(1.0, True), (12.0, False)])
def test_the_higher_of_two_maxima_is_found_and_a_near_rival_is_named(drop, is_warned):
    summit = search(Surface(lambda x: logsumexp([-8 * ((x - 1) ** 2).sum(), -drop - 8 * ((x + 1) ** 2).sum()])), 0)
    assert summit.position == pytest.approx([1, 1], abs=1e-5) and summit.converged and len(summit.ends) == 20
    assert ("only 1 lower" in warned(summit).get("several_maxima", "")) == is_warned == bool(warned(summit))
    assert "just as high, with other values of psi" in warned(summit, ["psi"])["several_maxima"]


def test_a_wall_is_backed_away_from_and_no_probability_anywhere_is_refused():
    summit = search(Surface(lambda x: -100 * ((x - 0.4) ** 2).sum() if x[0] < 0.5 else -np.inf), 0)
    assert summit.position == pytest.approx([0.4, 0.4], abs=1e-6) and summit.curvatures == pytest.approx(200, rel=1e-3)
    with pytest.raises(InputError, match="no probability"):
        search(Surface(lambda x: -np.inf), 0)


def test_a_search_that_stops_on_a_slope_says_so():
    assert "not_converged" in warned(search(Surface(lambda x: x[0] - x[1] ** 2 if x[0] < 2 else -np.inf), 0))


def test_a_stencil_finds_each_function_its_own_link():
    generator = np.random.default_rng(0)
    x = np.concatenate([[1, 1 + STEP, 1 - STEP], generator.normal(0, 10, 48), generator.normal(1, 0.5, 200)])
    values = np.column_stack([x, np.exp(x), expit(x), np.full_like(x, 0.3), generator.normal(x)])
    table = Stencil(np.array([0.5 / STEP])).intervals(values)[["estimate", "se", "low", "high"]].to_numpy()
    ends = 1 + np.array([0, -1, 1]) * 1.959964 * 0.5
    assert table[:3, [0, 2, 3]] == pytest.approx(np.array([ends, np.exp(ends), expit(ends)]), rel=1e-6)
    assert list(table[3]) == [0.3, 0, 0.3, 0.3]
    # What is simulated has no slope, and gets the spread of its draws.
    assert table[4, :2] == pytest.approx([values[-200:, 4].mean(), values[-200:, 4].std(ddof=1)])


@pytest.mark.parametrize(("seconds", "quiet", "said"), [(12, False, "4 minutes"), (1, False, ""), (12, True, "")])
def test_a_long_run_says_so_once_and_early(capsys, seconds, quiet, said):
    now = [0.0]
    forecast = Forecast("This fit", "", quiet, lambda: now[0])
    now[0] = 100  # Compiling is not part of the pace.
    forecast(0)
    for _ in range(20):
        now[0] += seconds
        forecast(0.05)
    errors = capsys.readouterr().err
    assert said in errors and errors.count("\n") == bool(said)
