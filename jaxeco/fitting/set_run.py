"""Fitting a model set: on every core or a cluster, past the candidates that fail, and on from where it was killed."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from jaxeco.checks.comparison import Loo, leave_one_out, loo_table, refuse_unscorable
from jaxeco.checks.likeness import refuse_other_data, refuse_other_units
from jaxeco.checks.ranking import below_nested, ranking
from jaxeco.data.survey import Survey
from jaxeco.errors import Caution, InputError
from jaxeco.fitting.candidates import Candidates
from jaxeco.fitting.defaults import MAXIMUM, POSTERIOR
from jaxeco.fitting.fit import Fit, as_fitted, load_fit
from jaxeco.fitting.forecast import Forecast
from jaxeco.fitting.maximum import ESTIMATE
from jaxeco.fitting.model_set import FITS_FOLDER, KIND, ModelSet, begun
from jaxeco.fitting.run import Fitting, describe, print_priors
from jaxeco.inference import cluster, runtime
from jaxeco.inference.maximum.likelihood import MOST_STARTS
from jaxeco.inference.posterior import is_small
from jaxeco.progress import progress, say
from jaxeco.protocol.family import Family
from jaxeco.protocol.own_code import is_built_in
from jaxeco.results import storage

LEAST_WEIGHT = 0.01
"""A candidate with less does not pass on its own warnings. They are listed in the table."""


@dataclass(eq=False)
class SetRun:
    candidates: Candidates
    options: dict[str, Any]
    client: Any = None
    quiet: bool = False
    folder: Path | None = None
    fits: dict[str, Fit] = field(default_factory=dict)

    def __post_init__(self) -> None:
        fittings = self.candidates.fittings
        refuse_other_data(fittings)
        refuse_other_units(fittings)
        if self.options.get("method") != MAXIMUM:
            refuse_unscorable(fittings, self.options["chains"] * self.options["draws"])

    @property
    def plan(self) -> dict[str, Any]:
        marks = {name: each.fingerprint for name, each in self.candidates.fittings.items()}
        mark = storage.fingerprint(KIND, [[name, marks.get(name)] for name in self.candidates.chosen])
        return {"format_version": storage.FORMAT_VERSION, "kind": KIND, "fingerprint": mark}

    def run(self) -> ModelSet:
        plan, fittings, clock = self.plan, dict(self.candidates.fittings), runtime.Clock()
        survey = next(iter(fittings.values())).survey
        if self.folder is not None:
            begun(self.folder, plan)
        if not self.quiet:
            say(describe(survey), *survey.account.lines())
        if self.options.get("method") == MAXIMUM:
            table, cautions, record = self._maxima(fittings)
        else:
            table, cautions, record = self._posteriors(fittings)
        failures = [Caution("failed", f"{name}: {text}") for name, text in self.candidates.failures.items()]
        run = plan | {"method": POSTERIOR, "data": describe(survey), **self.options, **record}
        run |= {
            "warnings": [each._asdict() for each in (*failures, *self._inherited(table, cautions), *cautions)],
            "candidates": [self._row(name, table) for name in (*table.index, *self.candidates.failures)],
            "fingerprints": {name: fit.run["fingerprint"] for name, fit in self.fits.items()},
            "cpu_seconds": clock.read(),
            "versions": storage.versions(),
        }
        return ModelSet(self.fits, run)

    def _maxima(self, fittings: dict[str, Fitting]) -> tuple[pd.DataFrame, list[Caution], dict[str, Any]]:
        c_hat, record = self.options["c_hat"], {}
        if estimated := c_hat == ESTIMATE:
            fullest = max(fittings, key=lambda name: fittings[name].study.size)
            self._fit({fullest: fittings[fullest]}, "The fullest model, for c-hat")
            if fullest not in self.fits:
                raise InputError(f"{fullest}, the fullest model: {self.candidates.failures[fullest]}")
            c_hat = self.fits[fullest].run["c_hat"]
            record = {"c_hat_from": fullest, "goodness_of_fit": self.fits[fullest].run["goodness_of_fit"]}
            fittings |= {name: _with(each, c_hat=c_hat) for name, each in fittings.items() if name != fullest}
        self._fit({name: each for name, each in fittings.items() if name not in self.fits}, "Candidates")
        stuck = below_nested({name: as_fitted(fit) for name, fit in self.fits.items()})
        self._fit({name: _with(fittings[name], least_starts=MOST_STARTS) for name in stuck}, "Again, from more starts")
        table, cautions = ranking({name: as_fitted(fit) for name, fit in self._fitted().items()}, c_hat, estimated)
        return table, cautions, record | {"c_hat": c_hat, "sample_size": self.fits[table.index[0]].run["sample_size"]}

    def _posteriors(self, fittings: dict[str, Fitting]) -> tuple[pd.DataFrame, list[Caution], dict[str, Any]]:
        if not self.quiet:
            print_priors(max(fittings.values(), key=lambda each: each.study.size).study.priors, "Priors of the fullest")
        self._fit(fittings, "Candidates")
        scores: dict[str, Loo] = {}
        for name, loo in runtime.on_threads(self._scored, self._fitted(), runtime.cores()):
            if isinstance(loo, str):
                self.candidates.failures[name] = loo
            else:
                scores[name] = loo
        self.fits = {name: self.fits[name] for name in scores}
        return *loo_table({name: as_fitted(fit) for name, fit in self._fitted().items()}, scores), {}

    def _scored(self, name: str) -> Loo | str:
        fitted, stand_in = as_fitted(self.fits[name]), self.candidates.fittings[name].stand_in
        try:
            return leave_one_out(fitted if stand_in is None else fitted.through(stand_in))
        except InputError as error:
            return _why(error)

    def _fitted(self) -> dict[str, Fit]:
        """In the order of the lists, whichever finished first."""
        if not self.fits:
            raise InputError(f"No candidate could be fitted. {next(iter(self.candidates.failures.values()))}")
        return {name: self.fits[name] for name in self.candidates.chosen if name in self.fits}

    def _place(self, name: str) -> str:
        return f"{FITS_FOLDER}/{list(self.candidates.chosen).index(name) + 1}"

    def _fit(self, fittings: Mapping[str, Fitting], title: str) -> None:
        saved = {name: fit for name, each in fittings.items() if (fit := self._saved(name, each)) is not None}
        waiting, self.fits = {name: each for name, each in fittings.items() if name not in saved}, self.fits | saved
        if saved and not self.quiet:
            say(f"Resuming: {len(saved)} of {len(fittings)} are saved already.")
        advice = "If it is stopped, the same command resumes it." * (self.folder is not None)
        forecast, done = Forecast("This model set", advice, self.quiet), 0
        with progress(title, len(fittings), self.quiet or not waiting, len(saved)) as advance:
            for name, result in self._results(waiting):
                if isinstance(result, Fit):
                    self.fits[name] = result
                    if self.folder is not None:
                        result.save(self.folder / self._place(name), overwrite=True, report=False)
                elif name not in self.fits:
                    self.candidates.failures[name] = result
                advance(1)
                # Those that run side by side end together, so the pace is known only after each round.
                if (done := done + 1) % runtime.cores() == 0:
                    forecast(runtime.cores() / len(waiting))

    def _saved(self, name: str, fitting: Fitting) -> Fit | None:
        if self.folder is not None and storage.held_in(own := self.folder / self._place(name)) == fitting.fingerprint:
            with suppress(InputError):  # What is damaged is fitted again.
                model = None if is_built_in(type(fitting.model)) else fitting.model
                return load_fit(own, storage.read_record(own / storage.RUN_FILE), model)
        return None

    def _results(self, fittings: Mapping[str, Fitting]) -> Iterator[tuple[str, Fit | str]]:
        # The largest go first, so that no core waits for one at the end.
        names = sorted(fittings, key=lambda name: -fittings[name].study.size)
        if self.client is None or not names:
            # Small maxima that share their programs spend their time in Python, where threads only queue.
            if all(each.larger is not None and is_small(each.study) for each in fittings.values()):
                yield from ((name, _attempt(fittings[name])) for name in names)
            else:
                yield from runtime.on_threads(lambda name: _attempt(fittings[name]), names, runtime.cores())
            return
        with cluster.connected(self.client) as client:

            def submit(name: str) -> Any:
                each = fittings[name]
                return client.submit(_on_worker, each.model, each.survey, each.options, each.source, pure=False)

            for name, result in cluster.on_cluster(client, submit, names):
                yield (
                    name,
                    result if isinstance(result, str) else Fit(result[0], result[1], fittings[name].survey, result[2]),
                )

    def _inherited(self, table: pd.DataFrame, given: list[Caution]) -> list[Caution]:
        """The warnings of the candidates that carry weight. One that they all share, as of the data, is given once."""
        heavy = {name: self.fits[name].warnings for name in table.index[table["weight"] >= LEAST_WEIGHT]}
        covered, found = {code for code, _ in given}, dict[Caution, None]()
        for name, cautions in heavy.items():
            for caution in (each for each in cautions if each.code not in covered):
                is_shared = all(caution in fit.warnings for fit in self.fits.values())
                found[caution if is_shared else Caution(caution.code, f"{name}: {caution.message}")] = None
        return list(found)

    def _row(self, name: str, table: pd.DataFrame) -> dict[str, Any]:
        keys = dict.fromkeys((key for own in self.candidates.chosen.values() for key in own), "")
        row: dict[str, Any] = {"name": name, **keys, **self.candidates.chosen[name]}
        if name not in self.fits:
            return (
                row | dict.fromkeys(table) | {"status": "failed", "note": self.candidates.failures[name], "folder": ""}
            )
        codes = " ".join(dict.fromkeys(code for code, _ in self.fits[name].warnings))
        scores = {column: values[name].item() for column, values in table.items()}
        return row | scores | {"status": "fitted", "note": codes, "folder": self._place(name)}


def _with(fitting: Fitting, **options: Any) -> Fitting:
    return replace(fitting, options=fitting.options | options)


def _why(error: Exception) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def _attempt(fitting: Fitting) -> Fit | str:
    try:
        return fitting.run(quiet=True)
    except Exception as error:  # Whatever stops one candidate, the rest go on.
        return _why(error)


def _on_worker(model: Family, survey: Survey, options: dict[str, Any], source: dict[str, Any]) -> Any:
    result = _attempt(Fitting.bound(model, survey, options, source))
    return result if isinstance(result, str) else (result.tree, result.run, result.model)
