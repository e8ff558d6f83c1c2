"""The long scripts run seldom, so this keeps what they read from going stale."""

import pytest

from jaxeco.experiments.truth import resolve_truth
from jaxeco.protocol.registry import BUILT_IN
from tests.examples import module_of
from tests.examples.corners import corners_of
from tests.examples.slips import home_of, slips_of


@pytest.mark.parametrize("family", [*BUILT_IN, "terms"])
def test_each_slip_still_has_its_line(family):
    examples = [each.name for each in module_of(family).EXAMPLES]
    for name, (right, _, *example) in slips_of(family).items():
        assert home_of(family, right), f"The line for {name!r} has changed. Give the slip its new text."
        assert set(example) <= set(examples)


@pytest.mark.slow
@pytest.mark.parametrize("family", BUILT_IN)
def test_each_corner_has_a_survey_and_a_truth(family, double):
    for model in corners_of(family).values():
        assert resolve_truth(model.truth, model.bind(model.survey_to_simulate()))


@pytest.mark.slow
@pytest.mark.parametrize("family", BUILT_IN)
def test_each_planted_error_has_quantities_to_compare(family, double):
    source, fitted = module_of(family).PLANTED
    survey = source.survey_to_simulate()
    ours, theirs = (
        {row for name, each in model.bind(survey).quantities().items() for row in each.rows(name)}
        for model in (source, fitted)
    )
    assert ours & theirs
