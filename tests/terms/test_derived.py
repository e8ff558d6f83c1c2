import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import jaxeco as je
from jaxeco.terms.derived import parse_derived, resolved, with_derived
from jaxeco.terms.labels import Quantity
from tests.fits import birds, quietly

TIMES = Quantity({"time": ["1", "2", "3"]})
REPORTED = {
    "phi": Quantity({"sex": ["F", "M"], "time": ["1", "2"]}),
    "lambda": TIMES,
    "N": TIMES,
    "p_coef": Quantity({"term": ["Intercept", "habitat[T.wet (a)]"]}),
    "p_by_a:b": Quantity({"a:b": ["x:1"]}),
    "z": Quantity({"site": ["1"]}, role="unit"),
}
VALUES = {
    "phi": np.array([[0.5, 0.6], [0.7, 0.8]]),
    "lambda": np.array([0.9, 1.2, 0.8]),
    "N": np.array([100, 90, 70]),
    "p_coef": np.array([0.3, -1.0]),
    "p_by_a:b": np.array([0.25]),
}


def worked_out(given, values=VALUES):
    expressions, labels = resolved(parse_derived(given), REPORTED)
    with jax.enable_x64(True):
        return jax.device_get(with_derived(expressions, values)), labels


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 - N[3] / N[1]", 0.3),
        ("phi[M,1] - phi [ F, 2 ]", 0.1),
        ("-2 ^ 2 + 1e-1 * .5\n + 2 ** -1", -3.45),
        ("prod(lambda) ^ (1 / 3)", 0.864 ** (1 / 3)),
        ("plogis(p_coef[Intercept] + p_coef[habitat[T.wet (a)]])", expit(-0.7)),
        ("`p_by_a:b`[x:1] * 4", 1),
        ("max(phi, lambda[1]) + mean(N[1], N[2])", 95.9),
        ("N * lambda / 10", [9, 10.8, 5.6]),
        ("lambda < 1", [1, 0, 1]),
        ("log(-1) > 0", np.nan),
    ],
)
def test_an_expression_is_worked_out_as_it_reads(text, value):
    values, labels = worked_out({"mine": text})
    np.testing.assert_allclose(values["mine"], value)
    assert labels["mine"].shape == np.shape(value)


def test_one_may_use_an_earlier_one_and_is_left_out_where_its_inputs_are():
    given = {"density": "N / 10", "last": "density[3]", "both": "sum(phi)"}
    assert worked_out(given)[0]["last"] == 7
    assert worked_out(given, {"phi": VALUES["phi"]})[0].keys() == {"phi", "both"}


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"x": "N[4]"}, r"N\[4\], which is no row"),
        ({"x": "p[wet]"}, "p has coefficients"),
        ({"x": "z"}, "no row"),
        ({"x": "y", "y": "1"}, "no row"),
        ({"x": "phi * lambda"}, "labels differ"),
        ({"N": "1"}, "has already"),
        ({"my name": "1"}, "cannot name"),
        ({"x": 3}, "must be text"),
        ({"x": "N[1"}, "cannot be read"),
        ({"x": "log(N, 2)"}, "takes one value"),
        ({"x": "0 < N[1] < 9"}, "one comparison"),
        ({"x": "open('f')"}, "not a listed function"),
        ({"x": "N.__class__"}, "no row"),
        ({"x": "1" + "+1" * 1000}, "operations deep|cannot be read"),
    ],
)
def test_what_is_not_arithmetic_on_the_summary_is_refused(given, message):
    with pytest.raises(je.InputError, match=message):
        worked_out(given)


@settings(derandomize=True, deadline=None)
@given(st.lists(st.sampled_from([*"()[]+-*/^<=,.`'1e \x00²", "N", "N[1]", "sum", "log", "word0"]), max_size=9))
def test_any_text_is_an_expression_or_a_refusal(words):
    try:
        labels = resolved(parse_derived({"x": "".join(words)}), REPORTED)[1]
    except je.InputError as error:
        assert "x in [derived]" in str(error)
    else:
        assert labels["x"].shape in ((), (3,))


@pytest.mark.slow
def test_a_fit_stores_them_draw_by_draw_with_its_fixed_values(tmp_path):
    derived = {"found": "1 - prod(1 - p)", "share": "occupied / 40"}
    model = je.Occupancy(p="~ time", fixed={"p[2]": 0.5}, derived=derived)
    fit = je.load(quietly(model.fit, birds(40), chains=1, draws=50, warmup=100).save(tmp_path / "fit", report=False))
    draws = fit.tree["posterior"]
    np.testing.assert_allclose(draws["found"], 1 - (1 - draws["p"]).prod("time"))
    np.testing.assert_allclose(draws["share"], draws["occupied"] / 40)
    assert fit.summary().loc["p[2]", ["mean", "sd"]].tolist() == [0.5, 0]
    assert fit.model.settings()["derived"] == derived
    with pytest.raises(je.InputError, match="fixed was"):
        je.load(tmp_path / "fit", model.replace(fixed={"p[2]": 0.4}))
