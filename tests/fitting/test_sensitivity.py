import numpy as np
import pytest
from scipy.special import betaln, gammaln

import jaxeco as je
from jaxeco.checks.alternatives import automatic, named, with_priors
from jaxeco.fitting.sensitivity import Refits
from jaxeco.protocol.registry import BUILT_IN
from tests.examples import module_of
from tests.fits import UNITS, hares, lines

OPTIONS = (2, 100, None, 0, "auto", "double")


def test_each_posterior_is_the_exact_one_under_its_bound(bounds):
    data = hares()
    seen, captures = data["freq"].sum(), data["freq"] @ data.filter(like="y").sum(axis=1)
    for row, bound in zip(bounds.table.query("name == 'N'").itertuples(), (500, 60, 900), strict=True):
        N = np.arange(seen, bound + 1)
        log_mass = gammaln(N + 1) - gammaln(N - seen + 1) + betaln(captures + 1, 4 * N - captures + 1)
        exact = np.average(N, weights=np.exp(log_mass - log_mass.max()))
        # Four standard errors, three times: about 1 false alarm in 5,000.
        assert abs(row.mean - exact) < 4 * bounds.fits[row.alternative].summary()["mcse"]["N"]


def test_only_the_bound_that_bites_is_called_sensitive(bounds):
    assert list(bounds.table.query("name == 'N'")["sensitive"]) == [False, True, False]
    assert bounds.warnings[0].code == "prior_sensitive" and "prior_bound" in [each.code for each in bounds.warnings]
    assert "DiscreteUniform(0, 900)" in repr(bounds)


def test_the_default_alternatives():
    priors = {"N": "DiscreteUniform(0, 250)", "heterogeneity_theta": "HalfStudentT(2, 5)"}
    model = je.Closed(heterogeneity="beta", priors=priors)
    assert automatic(model.bind(model.survey(hares()))) == {
        "narrower": {"p": "Beta(2.5, 2.5)", "heterogeneity_theta": "HalfStudentT(2, 2)"},
        "wider": {"p": "Beta(0.5, 0.5)", "heterogeneity_theta": "HalfStudentT(2, 12.5)"},
        "looser on N": {"N": "DiscreteUniform(0, 1000)"},
    }


@pytest.mark.parametrize("family", BUILT_IN)
def test_every_family_takes_its_default_alternatives(family, double):
    model = module_of(family).EXAMPLES[0].model
    survey = model.survey_to_simulate()
    study = model.bind(survey)
    alternatives = automatic(study)
    assert alternatives
    for changes in alternatives.values():
        assert with_priors(model, changes).bind(survey).priors != study.priors


def test_ways_to_give_alternatives():
    other = je.Closed(heterogeneity="beta")
    assert named({"p": "Beta(2, 2)", "N": "Flat"}) == {"p ~ Beta(2, 2); N ~ Flat": {"p": "Beta(2, 2)", "N": "Flat"}}
    assert named({"flat": {"N": "Flat"}, "Mh": other}) == {"flat": {"N": "Flat"}, "Mh": other}
    assert list(named([{"N": "Flat"}, other, "models/rasch.toml"])) == ["N ~ Flat", "model 3", "rasch"]
    by_element = je.Closed(p="~ time", priors={"p[2]": "Beta(9, 9)", "N": "Flat"})
    assert with_priors(by_element, {"p": "Beta(2, 2)"}).priors == {"N": "Flat", "p": "Beta(2, 2)"}


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ([{"q": "Beta(2, 2)"}], r"Under q ~ Beta\(2, 2\): \[priors\] names q"),
        ([{"N": "DiscreteUniform(0, 5)"}], "the data need at least"),
        ([je.CJS()], "does not model these data"),
        (["Flat"], "An alternative is a model, or a dict"),
        ([], "Give from 1 to 19"),
    ],
)
def test_a_bad_alternative_is_refused_before_any_fit(priors, message):
    with pytest.raises(je.InputError, match=message):
        Refits.of(je.Closed(), hares(), priors, *OPTIONS)


def test_a_whole_model_reads_the_data_as_its_own_fit_would():
    short = je.Distance(truncation=0.8, data=UNITS)
    north = je.Distance(truncation=0.8, data={"keep": {"Region.Label": "North"}})
    others = {"long": je.Distance(truncation=1.5), "north": north, "flat": {"N_covered": "Flat"}}
    fittings = Refits.of(short, lines(), others, *OPTIONS).fittings
    assert [each.survey.size("object") for each in fittings.values()] == [12, 16, 6, 12]
    with pytest.raises(je.InputError, match=r"Under long: .* not a Survey"):
        Refits.of(short, short.survey(lines()), others, *OPTIONS)


def test_a_model_of_another_file_is_refused_unless_the_data_are_given(tmp_path):
    one, other = (je.Closed(data={"file": tmp_path / name}) for name in ("one.csv", "other.csv"))
    hares().to_csv(tmp_path / "one.csv", index=False)
    with pytest.raises(je.InputError, match=r"other\.csv, which the first model does not"):
        Refits.of(one, None, [other], *OPTIONS)
    fittings = Refits.of(one, tmp_path / "one.csv", [other, {"N": "Flat"}], *OPTIONS).fittings
    assert [each.source for each in fittings.values()] == [{"file": str(tmp_path / "one.csv")}] * 3
