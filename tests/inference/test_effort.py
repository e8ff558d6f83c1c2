"""A rerun mends what was wrong, and nothing else."""

from types import SimpleNamespace

import numpy as np
import pytest

from jaxeco.inference.effort import EXPERIMENTS, FITS, first_effort, next_effort

STUDY = SimpleNamespace(size=10, target_accept=0.8, thin=1)


@pytest.mark.parametrize("standard", [FITS, EXPERIMENTS])
@pytest.mark.parametrize(
    ("slow", "diverged", "expected"),
    [(True, False, (500, 4, 0.8)), (False, True, (250, 1, 0.95)), (True, True, (500, 4, 0.95))],
)
def test_each_fault_has_its_own_remedy(standard, slow, diverged, expected):
    assert next_effort(STUDY, first_effort(STUDY), standard, slow, diverged) == pytest.approx(expected)


def test_a_sound_run_or_one_at_its_longest_is_not_repeated():
    assert next_effort(STUDY, first_effort(STUDY), FITS, False, False) is None
    longer = next_effort(STUDY, first_effort(STUDY), FITS, True, False)
    assert next_effort(STUDY, longer, FITS, True, False) is None
    assert next_effort(STUDY, longer, EXPERIMENTS, True, False).thin == 16


def test_an_undefined_diagnostic_is_no_pass():
    slow = EXPERIMENTS.is_slow(np.array([200, np.nan, 200, 99]), np.array([1, 1, np.nan, 1]), 512)
    assert list(slow) == [False, True, True, True]
