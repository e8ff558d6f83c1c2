"""Each calibration that should pass has a false-alarm rate of 1e-4."""

import re
import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import jaxeco as je
from jaxeco.experiments.experiment import Design
from jaxeco.families.sites.occupancy.model import OccupancyStudy
from jaxeco.inference import runtime
from jaxeco.inference.effort import Effort
from jaxeco.inference.trial import in_lanes

MODELS = Path(__file__).parents[2] / "models"
DESIGN = {"sites": 30, "visits": 3}
QUICK = {"datasets": 300, "quiet": True, "false_alarm": 1e-4}

pytestmark = pytest.mark.filterwarnings("ignore::jaxeco.errors.InferenceWarning")


def planted(log_likelihood):
    """Occupancy whose fit uses this log-likelihood."""

    class Wrong(je.Occupancy):
        def study(self, survey, priors):
            faulty = type("Faulty", (OccupancyStudy,), {"log_likelihood": log_likelihood})
            return faulty(**vars(super().study(survey, priors)))

    return Wrong()


def verdicts(result):
    return dict(zip(result.table["name"], result.table["diagnosis"], strict=True))


def test_a_wrong_likelihood_is_caught():
    doubled = planted(lambda study, params, data: 2.5 * OccupancyStudy.log_likelihood(study, params, data))
    result = je.calibrate(doubled, DESIGN, **QUICK)
    assert not result.calibrated
    assert "too narrow" in verdicts(result)["psi"]
    assert "not_calibrated" in [warning.code for warning in result.warnings]


def test_a_wrong_prior_is_caught():
    with pytest.warns(je.InferenceWarning, match="not_calibrated") as raised:
        result = je.calibrate(je.Occupancy(), DESIGN, fit_with=je.Occupancy(priors={"psi": "Beta(8, 1)"}), **QUICK)
    assert raised.pop(je.InferenceWarning).filename == __file__
    assert "biased high" in verdicts(result)["psi"]


def test_a_sampler_that_returns_the_prior_is_caught_by_the_log_likelihood_alone():
    class Deaf(OccupancyStudy):
        def constrain(self, position, hidden, data):
            params, log_prior = super().constrain(position, hidden, data)
            return params, log_prior - self.log_likelihood(params, data)

    class IgnoresData(je.Occupancy):
        def study(self, survey, priors):
            return Deaf(**vars(super().study(survey, priors)))

    found = verdicts(je.calibrate(IgnoresData(), DESIGN, **QUICK))
    assert found["psi"] == found["p"] == ""
    assert found["log_likelihood"] != ""


@pytest.mark.slow
def test_fits_that_fail_are_rerun_and_counted():
    def broken_when_empty(study, params, data):
        return jnp.where(data["found"].any(), OccupancyStudy.log_likelihood(study, params, data), jnp.nan)

    result = je.calibrate(planted(broken_when_empty), {"sites": 3, "visits": 2}, **QUICK | {"datasets": 40})
    assert len(result.ranks) == 40
    assert result.run["failed"] == result.datasets["failed"].sum() > 0
    assert (result.datasets["reruns"][result.datasets["failed"]] == 2).all()
    assert "not_converged" in [warning.code for warning in result.warnings]


@pytest.mark.slow
def test_lanes_in_single_precision_calibrate_and_stay_busy():
    result = je.calibrate(je.Occupancy(), DESIGN, strategy="vmap", precision="single", **QUICK | {"datasets": 512})
    assert result.calibrated, result
    assert 0.85 < result.run["lane_utilisation"] < 1


@pytest.mark.slow
def test_heterogeneity_calibrates_and_ignoring_it_fails_on_n():
    priors = {"N": "DiscreteUniform(0, 250)"}
    model = je.Closed(heterogeneity="beta", priors=priors | {"heterogeneity_theta": "HalfStudentT(2, 5)"})
    assert je.calibrate(model, {"occasions": 6}, **QUICK).calibrated
    wrong = je.calibrate(model, {"occasions": 6}, fit_with=je.Closed(p="~ time", priors=priors), **QUICK)
    assert list(verdicts(wrong)) == ["N"]
    assert "biased low" in verdicts(wrong)["N"]


def test_an_improper_prior_is_refused_by_name():
    with pytest.raises(je.InputError, match=r"N has the improper prior Reciprocal.*DiscreteUniform"):
        je.calibrate(je.Closed(), {"occasions": 4})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "truth"), [("removal_family.py", {"N": 200, "p": 0.35}), ("nest_survival_numpyro.py", {"slope": 0.4})]
)
def test_a_users_own_model_gets_both_experiments(file, truth, tmp_path):
    model = runpy.run_path(MODELS / file)["MODEL"]
    assert je.calibrate(model, **QUICK).calibrated
    table = je.coverage(model, truth=truth, datasets=50, quiet=True).table.set_index("name")
    assert table["truth"][list(truth)].to_dict() == pytest.approx(truth)
    fit = model.fit(model.simulate(truth=truth), quiet=True)
    assert je.load(fit.save(tmp_path / "fit", report=False)).summary().equals(fit.summary())


def test_a_hierarchical_numpyro_model_draws_its_effects_given_the_true_scale():
    def schools(y=None):
        scale = numpyro.sample("scale", dist.HalfNormal(10.0))
        with numpyro.plate("school", 200):
            numpyro.sample("y", dist.Normal(numpyro.sample("effect", dist.Normal(0, scale)), 1e-3), obs=y)

    table = je.NumPyroModel(function=schools).simulate(truth={"scale": 0.01})
    assert table["y"].abs().max() < 0.1 and table.attrs["truth"]["scale"] == 0.01


def test_the_whole_program_lowers_for_cuda_with_no_host_callback():
    model = je.Closed(p="~ time", priors={"N": "DiscreteUniform(0, 100)"})
    trial = Design.of(model, None, model.survey_to_simulate({"occasions": 4}), {}, 128, 0.95, False).trial
    arguments = trial, runtime.key_for(0), np.arange(64, dtype=np.int32), np.int32(0), Effort(100, 1, 0.8).as_arrays()
    leaves, structure = jax.tree.flatten(arguments)
    program = jax.jit(lambda *leaves: in_lanes(*jax.tree.unflatten(structure, leaves), lanes=16))
    with runtime.computing():
        text = jax.export.export(program, platforms=["cuda"])(*leaves).mlir_module()
    assert "stablehlo.while" in text and "cusolver" in text
    assert set(re.findall(r"custom_call @(\w+)", text)) <= {"cusolver_syevd_ffi", "cu_threefry2x32_ffi"}
    assert not re.search(r"stablehlo\.(infeed|outfeed|send|recv)", text)
