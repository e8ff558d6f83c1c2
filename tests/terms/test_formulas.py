import numpy as np
import pandas as pd
import pytest

import jaxeco as je
from jaxeco.terms.formulas.parsing import parse_formula

SITES = pd.DataFrame(
    {
        "y1": [0, 1, 0, 1, 0, 0],
        "y2": [1, 1, 0, np.nan, 0, 1],
        "elev": [100.0, 250, 400, 900, 1300, 2000],
        "soil": list("abcabc"),
        "wet": ["no", "no", "no", "yes", "yes", "yes"],
    }
)


def bound(table=SITES, **settings):
    model = je.Occupancy(**settings)
    return model.bind(model.survey(table))


def rows(**settings):
    return [row for name, quantity in bound(**settings).parameters.items() for row in quantity.rows(name)]


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"p": "~ time"}, ["psi", "p[1]", "p[2]"]),
        ({"p": "~ wet:time"}, ["psi", "p[no, 1]", "p[no, 2]", "p[yes, 1]", "p[yes, 2]"]),
        ({"p": "~ wet * time"}, ["psi", "p[no, 1]", "p[no, 2]", "p[yes, 1]", "p[yes, 2]"]),
        ({"p": "~ wet + time"}, ["psi", "p_coef[Intercept]", "p_coef[wet[T.yes]]", "p_coef[time[T.2]]"]),
        ({"p": "~ I(time)"}, ["psi", "p_coef[Intercept]", "p_coef[I(time)]"]),
        ({"psi": "~ scale(ELEV)"}, ["psi_coef[Intercept]", "psi_coef[scale(ELEV)]", "p"]),
        ({"priors": {"p_coef": "Normal(0, 1)"}}, ["psi", "p_coef[Intercept]"]),
        ({"psi": "~ (1 | wet)"}, ["psi_coef[Intercept]", "psi_sd[wet]", "psi_by_wet[no]", "psi_by_wet[yes]", "p"]),
    ],
)
def test_names(settings, expected):
    assert rows(**settings) == expected


@pytest.mark.parametrize(
    "text",
    [
        "~ I(__import__('os').getcwd())",
        "~ {open('f')}",
        "~ I(elev.to_pickle('f'))",
        "~ np.load('f')",
        "~ I([x for x in elev])",
        "~ I((lambda: 1)())",
        "~ I(9 ** 9 ** 9)",
        "~ I('a' * 10000000000)",
        "~ poly(elev, 100000000)",
        "~ " + " * ".join(f"x{number}" for number in range(30)),
        "y ~ elev",
        "~ elev:(1 | soil)",
        "~ elev +* (",
    ],
)
def test_a_formula_outside_the_listed_functions_and_limits_is_refused(text):
    with pytest.raises(je.InputError, match="formula for psi"):
        parse_formula(text, "psi")


def test_a_site_covariate_is_scaled_over_sites_even_in_a_formula_for_visits():
    matrix = bound(p="~ scale(elev)").predictors["p"].matrix
    np.testing.assert_allclose(matrix[1].ravel(), (SITES.elev - SITES.elev.mean()) / SITES.elev.std())


@pytest.mark.usefixtures("double")
def test_default_priors_do_not_depend_on_the_units_or_origin_of_a_covariate():
    position, found = np.array([0.4, -1.2, 0.3]), []
    for table in (SITES, SITES.assign(elev=SITES.elev / 1000 + 273)):
        study = bound(table, psi="~ elev")
        params, log_prior = study.constrain(position, {}, {})
        found.append([*study.psi(params), log_prior])
    np.testing.assert_allclose(*found)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"psi": "~ elve"}, "Did you mean elev"),
        ({"psi": "~ log(elev - 100)"}, "row.*not a finite number"),
        ({"psi": "~ scale(soil)"}, "cannot be computed"),
        ({"psi": "~ elev", "priors": {"psi": "Beta(1, 1)"}}, "psi_coef"),
        ({"pis": "~ 1"}, "Did you mean psi"),
        ({"psi": "~ ."}, "Name them"),
        ({"psi": "~ . - soil"}, "Name them"),
        ({"psi": "~ elev + I(scale(elev)^2)"}, r"I\(x\*\*2\)"),
        ({"psi": "~ factor(elev)"}, r"written C\(x\)"),
        ({"psi": "~ wet:as.factor(elev)"}, r"written C\(x\)"),
        ({"p": 0.3}, "must be a formula"),
    ],
)
def test_refusals(settings, words):
    with pytest.raises(je.InputError, match=words):
        bound(**settings)


@pytest.mark.parametrize("text", ["~ (elev + soil)^2", "~ I(elev * .5 + 1.)", "~ `a . b` + `factor(x)`", "~ my.factor"])
def test_what_only_looks_like_an_idiom_of_r_is_read(text):
    assert parse_formula(text, "psi").columns


ANIMALS = pd.DataFrame({"ch": ["110", "011", "101", "010"], "sex": ["F", "M", None, "F"]})


@pytest.mark.parametrize("term", ["Time", "Age", "Cohort"])
def test_a_trend_of_rmark_is_not_taken_for_a_factor(term):
    model, name = je.CJS(phi=f"~ {term}"), term.lower()
    with pytest.raises(je.InputError, match=rf"Write scale\({name}\) for a trend, or {name} for"):
        model.bind(model.survey(ANIMALS))
    for column in (term, name):
        study = model.bind(model.survey(ANIMALS.assign(**{column: [1.0, 2, 4, 7]})))
        assert study.parameters["phi_coef"].rows("")[1] == f"[{term}]"
    assert "phi" in model.replace(phi=f"~ {term.upper()}").bind(model.survey(ANIMALS)).parameters


@pytest.mark.parametrize(
    ("settings", "asker"),
    [({"groups": "sex"}, 'groups = "sex"'), ({"covariates": {"sex": "~ 1"}}, r"its model under \[covariates\]")],
)
def test_a_gap_names_the_setting_that_needs_the_value(settings, asker):
    model = je.Closed(**settings)
    with pytest.raises(je.InputError, match=f"sex is missing, and {asker} needs it"):
        model.bind(model.survey(ANIMALS))
