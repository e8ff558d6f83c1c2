"""A column of clock times that is headed Time hides the built-in term of that name."""

import pandas as pd
import pytest

import jaxeco as je

CAPTURES = pd.DataFrame({"tag": [*"abacbdad"], "occasion": [1, 1, 2, 2, 3, 3, 4, 4]})
BY_OCCASION = CAPTURES.assign(Time=CAPTURES["occasion"].map({1: "6:10", 2: "7:30", 3: "5:45", 4: "8:00"}))


@pytest.mark.parametrize(("formula", "codes"), [("~ time", ["ambiguous_column"]), ("~ Time", []), ("~ 1", [])])
def test_a_formula_that_could_mean_either_says_which_was_taken(formula, codes):
    model = je.Closed(p=formula)
    survey = model.survey(BY_OCCASION)
    model.bind(survey)
    assert [code for code, _ in survey.account.cautions] == codes


def test_a_refusal_of_that_column_says_how_to_get_the_occasion():
    model = je.Closed(p="~ time")
    with pytest.raises(
        je.InputError, match="Time hides the term time: for a value at each occasion, rename that column"
    ):
        model.bind(model.survey(CAPTURES.assign(Time=[f"6:1{minute}" for minute in range(8)])))
