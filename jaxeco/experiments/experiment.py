"""What calibration and coverage share: setting up the trials, running them in a folder, and the record of the run."""

import dataclasses
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar

import jax
import numpy as np
import pandas as pd
import xarray as xr

from jaxeco import __version__
from jaxeco.checks.prior_pull import PriorPull
from jaxeco.data.formats.output import write_csv
from jaxeco.data.survey import Survey
from jaxeco.errors import Caution, InputError, choices, listing
from jaxeco.experiments import chunks
from jaxeco.experiments.engine import ATTEMPTS, Options, Outcome, run_trials
from jaxeco.experiments.moments import moment_cautions
from jaxeco.experiments.simulation import print_survey
from jaxeco.experiments.truth import resolve_truth, values_by_name
from jaxeco.fitting.run import describe, print_priors, spelt_out
from jaxeco.inference import runtime
from jaxeco.inference.precision import precision_cautions
from jaxeco.inference.trial import Trial
from jaxeco.protocol.family import Family
from jaxeco.protocol.study import Study
from jaxeco.report.page import add_report
from jaxeco.results import storage
from jaxeco.results.summary import as_text

MOST_RECORDED_VALUES = 50_000_000
DATASETS_FILE = "datasets.csv"


class FreeName(str):
    """A folder that the user did not name, which takes a number if it holds other results."""


def options_from(given: Mapping[str, Any]) -> Options:
    known = [field.name for field in dataclasses.fields(Options)]
    for key in given.keys() - set(known):
        raise InputError(f"An experiment has no option {key!r}. {choices(key, known)}")
    return Options(**given)


def share(value: Any, what: str, least: float, most: float, example: float) -> float:
    if not isinstance(value, int | float | np.number) or not least <= value <= most:
        raise InputError(f"{what} must be a share such as {example}, from {least:g} to {most:g}, not {value!r}.")
    return float(value)


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """One survey and truth, with the studies that simulate and fit it."""

    survey: Survey
    source: Study
    trial: Trial

    @classmethod
    def of(
        cls,
        model: Family,
        other: Family | None,
        survey: Survey,
        truth: Mapping[str, Any],
        draws: int,
        level: float,
        wald: bool,
        varied: Mapping[str, Any] | None = None,
    ) -> "Design":
        """`varied` is the part of `truth` that came from [vary]."""
        if other is not None and other.declared("candidates"):
            raise InputError("The model to fit with lists [candidates]. Write one model's formulas in their place.")
        if other is not None and other.layout != model.layout:
            raise InputError(
                f"The {other.name} family cannot be fitted to what the {model.name} family simulates: "
                f"it takes {other.layout}, not {model.layout}. Fit with a model for the same kind of data."
            )
        with runtime.computing():
            source = model.bind(survey)
            try:
                fitted = source if other is None else other.bind(survey)
            except InputError as error:
                raise InputError(f"The model to fit with does not suit this survey: {error}") from None
            values_by_name(varied or {}, source.parameters, "[vary]", model.design_names)
            trial = Trial.of(source, fitted, resolve_truth(truth, source, varied or ()), draws, level, wald)
        if not trial.rows:
            raise InputError(
                f"The two models share no quantity to compare: one has {_rows(source)}, "
                f"and the other {_rows(fitted)}. Fit with a model that shares a name."
            )
        return cls(survey, source, trial)

    def checking_priors(self, given: Collection[str]) -> "Design":
        """With the check of the priors made on each fit. `given` are the keys of the user's [priors]."""
        with runtime.computing():
            pull = PriorPull.of(self.trial.fitted, given)
        return dataclasses.replace(self, trial=self.trial.replace(remarks=pull))


def _rows(study: Study) -> str:
    return listing(row for name, quantity in study.quantities().items() for row in quantity.rows(name)[:2])


def _own_code(designs: Sequence[Design]) -> str | None:
    """What a user's own code computes: its traces, and the arrays that it made on the host."""
    studies = [study for design in designs for study in (design.trial.source, design.trial.fitted) if study.code]
    return storage.fingerprint([(study.code, jax.tree.leaves(study)) for study in studies]) if studies else None


@contextmanager
def performed(
    kind: str,
    model: Family,
    other: Family | None,
    designs: Sequence[Design],
    settings: dict[str, Any],
    options: Options,
    runner: Callable[..., Outcome] | None = None,
) -> Iterator[tuple[Outcome, dict[str, Any], Path | None]]:
    """Run the experiment. Yields its outcome, its record and its folder, which stays locked for the results."""
    first = designs[0]
    recorded = options.datasets * sum(len(design.trial.rows) for design in designs)
    if recorded > MOST_RECORDED_VALUES:
        raise InputError(
            f"That makes {recorded:,} estimates, past the limit of {MOST_RECORDED_VALUES:,}. Use fewer data sets."
        )
    of_moments = [
        each
        for design in dict.fromkeys([first, designs[-1]])
        if settings.get("truths") != "maximum"
        for each in moment_cautions(model, other or model, design.survey, design.trial, options.seed)
    ]
    models: dict[str, Any] = {"model": spelt_out(model, first.source), "fit_with": None}
    if other is not None:
        models["fit_with"] = {
            key: value
            for key, value in spelt_out(other, first.trial.fitted).items()
            if key not in ("data", "design", "truth", "vary")
        }
    settings = {
        name: getattr(options, name) for name in ("datasets", "seed", "draws", "warmup", "precision")
    } | settings
    identity = {
        "format_version": storage.FORMAT_VERSION,
        "kind": kind,
        **models,
        **settings,
        # Another version may simulate or sample otherwise, so its chunks are never mixed with this one's.
        "jaxeco_version": __version__,
        "designs": storage.fingerprint(
            [(design.survey, design.trial.truths or design.trial.truth) for design in designs]
        ),
        "code": _own_code(designs),
    }
    plan = identity | {"fingerprint": storage.fingerprint(identity | {"model": models["model"] | {"data": None}})}
    folder = (
        None
        if options.out is None
        else chunks.claimed(options.out, plan, options.overwrite, isinstance(options.out, FreeName))
    )
    if not options.quiet:
        print_survey(*(design.survey for design in designs))
        if settings.get("truths") != "maximum":
            print_priors(first.source.priors)
        if other is not None:
            print_priors(first.trial.fitted.priors, "Priors of the fitted model")

    with chunks.opened(folder, plan, options.overwrite) as saved:
        outcome = (runner or run_trials)([design.trial for design in designs], options, saved)
        fits, devices = datasets_table(outcome), runtime.devices_named(options.device)
        failed, is_sampled = int(fits["failed"].sum()), "ess_bulk" in fits
        message = f"{failed:,} of {len(fits):,} fits " + (
            f"were still poor after {ATTEMPTS - 1} longer reruns. They are counted in every result, and marked in "
            "datasets.csv. If they are many, narrow the priors."
            if is_sampled
            else "found no maximum. They count as misses, and are marked in datasets.csv."
        )
        magnitude = max(np.max(records.get("magnitude", 0)) for records in outcome.records)
        cautions = [Caution("not_converged", message)] * bool(failed) + precision_cautions(options.precision, magnitude)
        cautions += of_moments[:1] if kind == "coverage" else []
        run = plan | {
            "warnings": [caution._asdict() for caution in cautions],
            "data": describe(first.survey),
            "resumed": outcome.resumed,
            "failed": failed,
            "rerun": int((fits["reruns"] > 0).sum()),
            "median_ess": float(fits["ess_bulk"].median()) if is_sampled else None,
            "lane_utilisation": outcome.lane_utilisation,
            "strategy": options.strategy,
            "device": f"{devices[0].platform}:{','.join(str(device.id) for device in devices)}",
            "cpu_seconds": outcome.cpu_seconds,
            "versions": storage.versions(),
        }
        yield outcome, run, folder


def datasets_table(outcome: Outcome) -> pd.DataFrame:
    """How each fit went."""
    columns = {
        "index": "dataset",
        "attempt": "reruns",
        "ess": "ess_bulk",
        "r_hat": "r_hat",
        "divergences": "divergences",
        "failed": "failed",
        "prior_shift": "prior_shift",
    }
    tables = [
        pd.DataFrame({"design": design} | {new: records[old] for old, new in columns.items() if old in records})
        for design, records in enumerate(outcome.records)
    ]
    return pd.concat(tables, ignore_index=True)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Experiment:
    """`table` is the answer, `datasets` says how each fit went, `tree` holds their values, and `run` is run.json."""

    TABLE_FILE: ClassVar[str]
    TREE_FILE: ClassVar[str]

    table: pd.DataFrame
    datasets: pd.DataFrame
    tree: xr.DataTree
    run: dict[str, Any]
    folder: Path | None = None

    @property
    def warnings(self) -> list[Caution]:
        return [Caution(**entry) for entry in self.run["warnings"]]

    def save(self, folder: storage.Folder, *, overwrite: bool = False, report: bool = True) -> Path:
        """Write the results to a folder that `jaxeco.load` opens. Other results there are refused, or overwritten."""
        mark = self.run["fingerprint"]
        folder = storage.claim(folder, mark, overwrite)
        self._write(folder, report, replace_all=storage.held_in(folder) != mark)
        return folder

    def _page(self) -> str:
        raise NotImplementedError

    def _text(self, table: pd.DataFrame) -> str:
        run = self.run
        resumed = f" ({run['resumed']:,} from an earlier run)" if run.get("resumed") else ""
        if run["median_ess"] is None:
            return f"{as_text(table, 200)}\n{len(self.datasets):,} maximum likelihood fits{resumed}"
        return (
            f"{as_text(table, 200)}\n{len(self.datasets):,} fits{resumed}: {run['rerun']:,} rerun, "
            f"{run['failed']:,} still poor, median ESS {run['median_ess']:.0f}, "
            f"{run['cpu_seconds']['sample']:.3g} CPU seconds of sampling"
        )

    def _write(self, folder: Path | None, report: bool, replace_all: bool = False) -> None:
        if folder is None:
            return
        with storage.staged(folder, replace_all) as scratch:
            write_csv(self.table, scratch / self.TABLE_FILE)
            write_csv(self.datasets, scratch / DATASETS_FILE)
            (scratch / self.TREE_FILE).write_bytes(self.tree.to_netcdf(engine="h5netcdf"))
            storage.write_json(self.run, scratch / storage.RUN_FILE)
        if report:
            add_report(folder, self._page)
