"""From a model and its data to a checked posterior, or a maximum of the likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np

from jaxeco.checks.cautions import bound_cautions, sampling_cautions, unconverged
from jaxeco.checks.identifiability import begin_probing, identifiability_cautions
from jaxeco.checks.moments import missing_moments, refuse_improper, tail_cautions
from jaxeco.checks.prior_pull import prior_cautions
from jaxeco.data.simulated import settings_for
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.errors import Caution, InputError, announce, choices, whole_number
from jaxeco.fitting.defaults import CHAINS, DRAWS, MAXIMUM, METHODS, POSTERIOR
from jaxeco.fitting.fit import Fit, as_fitted
from jaxeco.fitting.forecast import Forecast
from jaxeco.fitting.maximum import maximised, stated_c_hat, study_to_maximise
from jaxeco.inference import runtime
from jaxeco.inference.effort import ATTEMPTS, FITS, first_effort, next_effort
from jaxeco.inference.posterior import begin_compiling, sample_posterior
from jaxeco.inference.precision import magnitude, precision_cautions
from jaxeco.inference.stand_in import StandIn
from jaxeco.progress import progress, say
from jaxeco.protocol.family import Family
from jaxeco.protocol.model_file import as_model
from jaxeco.protocol.study import Study
from jaxeco.results import storage
from jaxeco.results.summary import summarise
from jaxeco.results.tree import posterior_tree

MOST_STORED_VALUES = 250_000_000
FOR_SAVING = ("h5netcdf", "h5py", "jinja2")


def fit(
    model: Any,
    data: Any = None,
    *,
    chains: int = CHAINS,
    draws: int = DRAWS,
    warmup: int | None = None,
    seed: int = 0,
    device: str = "auto",
    precision: str = "double",
    quiet: bool = False,
    method: str = POSTERIOR,
    c_hat: float | str | None = None,
    profile: bool = False,
) -> Fit:
    """Fit a model, or a model file, to `data`: a path, a DataFrame, an array or the keys of [data].

    A run with divergences, or one that has not converged, is repeated with more effort unless `warmup` is given.
    What is still wrong is raised as an `InferenceWarning` and kept in `Fit.warnings`.

    `method="ml"` maximises the likelihood, and takes no chains, draws or warm-up. Its variances are multiplied by
    `c_hat`, a number or "estimate". With `profile`, its intervals are from the profile likelihood.
    """
    result = Fitting.of(model, data, chains, draws, warmup, seed, device, precision, method, c_hat, profile).run(quiet)
    announce(result.warnings)
    return result


def print_priors(priors: Mapping[str, str], title: str = "Priors") -> None:
    say(f"{title}:", *(f"  {name} ~ {text}" for name, text in priors.items()))


def spelt_out(model: Family, study: Study) -> dict[str, Any]:
    return model.settings() | {"priors": study.priors}


def checked_options(
    chains: int,
    draws: int,
    warmup: int | None,
    seed: int,
    device: str,
    precision: str,
    method: str = POSTERIOR,
    c_hat: float | str | None = None,
    profile: bool = False,
) -> dict[str, Any]:
    """Those that bear on the method's result, as run.json has them."""
    if (word := str(method).strip().casefold()) not in METHODS:
        raise InputError(f"method cannot be {method!r}. {choices(method, METHODS)}")
    common = {"seed": whole_number(seed, "seed", 0, 2**63 - 1), "device": device, "precision": precision}
    if word == MAXIMUM:
        if precision != "double":
            raise InputError("Maximum likelihood needs double precision. Leave precision out.")
        c_hat = 1.0 if c_hat is None else stated_c_hat(c_hat)
        return {"method": word, **common, "c_hat": c_hat, "profile": bool(profile)}
    if c_hat is not None or profile:
        raise InputError('c-hat and profile intervals are for maximum likelihood. Add --method ml, or method="ml".')
    return {
        "chains": whole_number(chains, "chains", 1, 1024),
        "draws": whole_number(draws, "draws", 4, 10_000_000),
        "warmup": None if warmup is None else whole_number(warmup, "warmup", 0, 10_000_000),
        **common,
    }


@dataclass(frozen=True, eq=False)
class Fitting:
    """A fit whose input has passed every check, and that has not been run yet."""

    model: Family
    survey: Survey
    study: Study
    options: dict[str, Any]
    source: dict[str, Any]
    """The keys of [data] by which the survey was read."""
    larger: Study | None = None
    """In a set of maxima, a study with the terms of every candidate, whose programs they may share."""
    stand_in: StandIn | None = None
    """The same, in a set of posteriors."""

    @classmethod
    def of(cls, model: Any, data: Any, *given: Any) -> "Fitting":
        """`given` are the arguments of `checked_options`."""
        options, model = checked_options(*given), as_model(model)
        if model.declared("candidates"):
            raise InputError(
                "[candidates] lists several models. Fit and rank them all with `jaxeco compare MODEL.toml`, or "
                "jaxeco.compare(model). To fit one, write its formulas in their place."
            )
        return cls.bound(model, model.survey(data), options, data_source(model, data))

    @classmethod
    def bound(cls, model: Family, survey: Survey, options: dict[str, Any], source: dict[str, Any]) -> "Fitting":
        with runtime.computing():
            if options.get("method") == MAXIMUM:
                return cls(model, survey, study_to_maximise(model, survey), options, source)
            study = model.bind_to_fit(survey)
            refuse_improper(study, survey.name)
        values = sum(quantity.size for quantity in study.quantities().values()) * options["chains"] * options["draws"]
        if values > MOST_STORED_VALUES:
            raise InputError(
                f"The posterior would hold {values:,} values, past the limit of {MOST_STORED_VALUES:,}. "
                "Ask for fewer draws."
            )
        return cls(model, survey, study, options, source)

    @property
    def fingerprint(self) -> str:
        return storage.fingerprint("fit", spelt_out(self.model, self.study) | {"data": None}, self.survey, self.options)

    @property
    def device(self) -> Any:
        return runtime.device_for_fit(self.options["device"], self.study)

    def begin_compiling(self) -> None:
        """Trace a posterior's programs now, and leave other cores to compile them."""
        options = self.options
        begin_compiling(
            self.study, options["chains"], options["draws"], options["precision"], self.device, self.stand_in
        )
        if not self.study.has_gibbs:
            with runtime.computing(device=self.device):
                begin_probing((self.stand_in or self).study, {})

    def run(self, quiet: bool) -> Fit:
        if not quiet:
            say(describe(self.survey), *self.survey.account.lines())
        fitting = self
        while True:
            with runtime.computing(device=self.device):
                result = fitting._maximum(quiet) if self.options.get("method") == MAXIMUM else fitting._posterior(quiet)
            fitted = as_fitted(result)
            draws = {name: each[0, :1] for name, each in fitted.draws.items()} if fitted.is_maximum else None
            if (wider := fitting.model.widened(fitting.study, draws or fitted.flat_draws)) is None:
                result.run["fingerprint"] = self.fingerprint
                return result
            if not quiet:
                say("The fit reached the bound on a latent count, so it is run again with a higher one.")
            fitting = self.bound(wider, self.survey, self.options, self.source)

    def _record(self, settings: dict[str, Any], cautions: list[Caution]) -> dict[str, Any]:
        device = self.device
        return {
            "format_version": storage.FORMAT_VERSION,
            "kind": "fit",
            "fingerprint": self.fingerprint,
            "model": {key: value for key, value in (settings | {"data": self.source}).items() if value != {}},
            "given_priors": self.model.settings().get("priors", {}),
            "warnings": [caution._asdict() for caution in (*self.survey.account.cautions, *cautions)],
            "data": describe(self.survey),
            **({"reading": reading} if (reading := self.survey.account.record()) else {}),
            **self.options,
            "device": f"{device.platform}:{device.id}",
            "versions": storage.versions(),
        }

    def _maximum(self, quiet: bool) -> Fit:
        clock = runtime.Clock()
        tree, record, cautions = maximised(self.model, self.survey, self.study, self.options, quiet, self.larger)
        run = self._record(self.model.settings() | {"priors": {}}, cautions) | record | {"cpu_seconds": clock.read()}
        return Fit(tree, run, self.survey, self.model, study=self.study)

    def _posterior(self, quiet: bool) -> Fit:
        study, options = self.study, self.options
        chains, draws, quantities = options["chains"], options["draws"], study.quantities()
        if not quiet:
            print_priors(study.priors)
            if self.model.declared("fixed"):
                say("Fixed:", *(f"  {name} = {value}" for name, value in self.model.declared("fixed").items()))
        effort = first_effort(study, options["warmup"])
        began, sampling, discarded = runtime.Clock(), 0.0, []
        self.begin_compiling()
        for name in FOR_SAVING:  # While other cores compile.
            import_module(name)
        for attempt in range(1, ATTEMPTS + 1):
            clock, forecast = runtime.Clock(), Forecast("Sampling", "Fewer --draws would be quicker.", quiet)
            with progress("Chains" if attempt == 1 else "Chains again, with more effort", chains, quiet) as advance:
                posterior = sample_posterior(
                    study,
                    options["seed"],
                    chains,
                    draws,
                    effort,
                    options["precision"],
                    self.device,
                    advance,
                    forecast,
                    self.stand_in,
                )
            sampling += clock.read()["sample"]
            if not np.isfinite(posterior.draws.log_density).all():
                raise InputError(
                    f"{self.survey.name}: these data have no probability under this model wherever it was started. "
                    "Look for a prior that rules them out, or a covariate with extreme values."
                )
            summary, divergences = summarise(posterior.values, quantities), int(posterior.draws.divergences.sum())
            slow = len(unconverged(summary, study)) > 0 and chains * draws >= 4 * FITS.least_ess
            more = next_effort(study, effort, FITS, slow, FITS.diverged(divergences, chains * draws * effort.thin))
            if options["warmup"] is not None or attempt == ATTEMPTS or more is None:
                break
            discarded.append(effort._asdict() | {"divergences": divergences, "slow": slow})
            effort = more

        counts = (posterior.values[name] for name, each in quantities.items() if each.whole)
        missing = missing_moments(study, posterior.values)
        cautions = [
            *precision_cautions(options["precision"], magnitude(posterior.draws.log_density, *counts)),
            *sampling_cautions(summary, divergences, chains * draws * int(effort.thin), study),
            *prior_cautions(study, posterior.values, self.model.priors),
            *bound_cautions(study, posterior.values),
            *tail_cautions(study, posterior.values, missing.get("sd", ())),
            *identifiability_cautions(study, posterior.draws, self.stand_in),
            *(Caution(*entry) for entry in study.cautions(posterior.values)),
            *(Caution(*entry) for entry in study.term_cautions(posterior.values)),
        ]
        run = self._record(spelt_out(self.model, study), cautions) | {
            **effort._asdict(),
            "attempts": attempt,
            "discarded": discarded,
            **({"missing_moments": missing} if missing else {}),
            "gradients": int(posterior.gradients.sum()),
            "cpu_seconds": {"compile": began.read()["compile"], "sample": sampling},
            "whole_numbers": {name: quantity.whole for name, quantity in quantities.items()},
        }
        tree = posterior_tree(posterior, quantities | study.quantities("unit"), self.survey)
        return Fit(tree, run, self.survey, self.model, study=study, summary=summary)


def data_source(model: Family, data: Any) -> dict[str, Any]:
    """A record must name the file that was read, which need not be the model's own."""
    takes_files = type(model).survey is Family.survey and not isinstance(data, Survey)
    return Source.from_settings(settings_for(model.data, data) if takes_files else model.data).settings()


def describe(survey: Survey) -> str:
    """What was read, such as "birds.csv: 237 sites, 3 visits"."""
    sizes = {axis: len(labels) for axis, labels in survey.coords.items()}
    if "freq" in survey.observed and survey.observed["freq"].ndim == 1:
        sizes[str(survey.observed["freq"].dims[0])] = int(survey.observed["freq"].values.sum())
    sizes = {survey.facts.get("unit", axis) if axis == "animal" else axis: size for axis, size in sizes.items()}
    counts = (
        f"{size:,} {axis}{'' if size == 1 or axis.endswith('s') else 's'}" for axis, size in sizes.items() if size
    )
    return f"{survey.name}: {', '.join(counts)}"
