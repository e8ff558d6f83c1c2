"""What calibration and coverage share: setting up the trials, running them in a folder, and the record of the run."""

import dataclasses
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxeco.data.output import write_csv
from jaxeco.data.survey import Survey
from jaxeco.errors import Caution, InputError, choices, listing
from jaxeco.experiments import chunks
from jaxeco.experiments.engine import ATTEMPTS, Options, Outcome, run_trials
from jaxeco.experiments.truth import resolve_truth
from jaxeco.families.family import Family
from jaxeco.families.model_file import as_model
from jaxeco.families.study import Study
from jaxeco.inference import runtime
from jaxeco.inference.trial import Trial
from jaxeco.results import storage
from jaxeco.results.fitting import describe, print_priors, spelt_out
from jaxeco.results.page import add_report
from jaxeco.results.summary import as_text

MOST_RECORDED_VALUES = 50_000_000


def options_from(given: Mapping[str, Any]) -> Options:
    known = [field.name for field in dataclasses.fields(Options)]
    for key in given.keys() - set(known):
        raise InputError(f"An experiment has no option {key!r}. {choices(key, known)}")
    return Options(**given)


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
    ) -> "Design":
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
            trial = Trial.of(source, fitted, resolve_truth(truth, source), draws, level, wald)
        if not trial.rows:
            raise InputError(
                f"The two models share no quantity to compare: one has {listing(source.quantities())}, "
                f"and the other {listing(fitted.quantities())}. Fit with a model that shares a name."
            )
        return cls(survey, source, trial)


def model_to_fit(fit_with: Any) -> Family | None:
    return None if fit_with is None else as_model(fit_with)


def _own_code(*parts: object) -> list[str]:
    """The source of a user's own classes, so that a folder is not resumed after they have changed."""
    sources = []
    for kind in (type(part) for part in parts if part is not None and not type(part).__module__.startswith("jaxeco.")):
        try:
            sources.append(inspect.getsource(kind))
        except (OSError, TypeError):
            sources.append(kind.__qualname__)
    return sources


@contextmanager
def performed(
    kind: str,
    model: Family,
    other: Family | None,
    designs: Sequence[Design],
    settings: dict[str, Any],
    options: Options,
    numbered: bool,
) -> Iterator[tuple[Outcome, dict[str, Any], Path | None]]:
    """Run the experiment. Yields its outcome, its record and its folder, which stays locked for the results."""
    first = designs[0]
    recorded = options.datasets * sum(len(design.trial.rows) for design in designs)
    if recorded > MOST_RECORDED_VALUES:
        raise InputError(
            f"That makes {recorded:,} estimates, past the limit of {MOST_RECORDED_VALUES:,}. Use fewer data sets."
        )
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
    identity = [
        models["model"] | {"data": None},
        models["fit_with"],
        settings,
        _own_code(model, other, first.source, first.trial.fitted),
    ]
    mark = storage.fingerprint(kind, identity, [(design.survey, design.trial.truth) for design in designs])
    plan = {"format_version": storage.FORMAT_VERSION, "kind": kind, "fingerprint": mark, **models, **settings}
    folder = None if options.out is None else storage.claim(options.out, mark, options.overwrite, numbered)
    if not options.quiet:
        print(describe(first.survey) if len(designs) == 1 else f"{len(designs)} designs")
        print_priors(first.source.priors)
        if other is not None:
            print_priors(first.trial.fitted.priors, "Priors of the fitted model")

    with chunks.opened(folder, plan) as saved:
        outcome = run_trials([design.trial for design in designs], options, saved)
        joined = {
            name: np.concatenate([records[name] for records in outcome.records])
            for name in ("failed", "attempt", "ess")
        }
        failed, devices = int(joined["failed"].sum()), runtime.devices_named(options.device)
        message = (
            f"{failed:,} of {len(joined['failed']):,} fits were still poor after {ATTEMPTS - 1} longer reruns. "
            "They are counted in every result, and marked in datasets.csv. If they are many, narrow the priors."
        )
        run = plan | {
            "warnings": [Caution("not_converged", message)._asdict()] if failed else [],
            "data": describe(first.survey),
            "failed": failed,
            "rerun": int((joined["attempt"] > 0).sum()),
            "median_ess": float(np.median(joined["ess"])),
            "lane_utilisation": outcome.lane_utilisation,
            "strategy": options.strategy,
            "device": f"{devices[0].platform}:{','.join(str(device.id) for device in devices)}",
            "cpu_seconds": outcome.cpu_seconds,
            "versions": storage.versions(),
        }
        yield outcome, run, folder


def fits_table(outcome: Outcome) -> pd.DataFrame:
    """How each fit went."""
    columns = {
        "index": "dataset",
        "attempt": "reruns",
        "ess": "ess_bulk",
        "r_hat": "r_hat",
        "divergences": "divergences",
        "failed": "failed",
    }
    tables = [
        pd.DataFrame({"design": design} | {new: records[old] for old, new in columns.items()})
        for design, records in enumerate(outcome.records)
    ]
    return pd.concat(tables, ignore_index=True)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Experiment:
    """`table` is the answer, `fits` says how each fit went, `tree` holds each one's values, and `run` is run.json."""

    table: pd.DataFrame
    fits: pd.DataFrame
    tree: xr.DataTree
    run: dict[str, Any]
    folder: Path | None = None

    @property
    def warnings(self) -> list[Caution]:
        return [Caution(**entry) for entry in self.run["warnings"]]

    def _text(self, table: pd.DataFrame) -> str:
        run = self.run
        return (
            f"{as_text(table, 200)}\n{len(self.fits):,} fits: {run['rerun']:,} rerun, {run['failed']:,} still poor, "
            f"median ESS {run['median_ess']:.0f}, {run['cpu_seconds']['sample']:.3g} CPU seconds of sampling"
        )

    def _write(self, table_file: str, tree_file: str, page: Callable[[], str] | None) -> None:
        if self.folder is None:
            return
        with storage.staged(self.folder, replace_all=False) as scratch:
            write_csv(self.table, scratch / table_file)
            write_csv(self.fits, scratch / "datasets.csv")
            (scratch / tree_file).write_bytes(self.tree.to_netcdf(engine="h5netcdf"))
            storage.write_json(self.run, scratch / storage.RUN_FILE)
        if page is not None:
            add_report(self.folder, page)
