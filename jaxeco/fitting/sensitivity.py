"""One model under several priors, side by side."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.checks.alternatives import automatic, named, on_the_same_data, with_priors
from jaxeco.checks.moments import is_improper
from jaxeco.data.formats.output import write_csv
from jaxeco.data.source import TABLES
from jaxeco.errors import Caution, InputError, announce, listing
from jaxeco.fitting.defaults import CHAINS, DRAWS
from jaxeco.fitting.fit import Fit, as_fitted, load_fit
from jaxeco.fitting.run import Fitting
from jaxeco.inference import runtime
from jaxeco.progress import say
from jaxeco.protocol.family import Family
from jaxeco.protocol.model_file import as_model
from jaxeco.report import wording
from jaxeco.report.charts import Chart, Points, colour
from jaxeco.report.page import Section, add_report, model_section, render
from jaxeco.report.svg import LONGEST_ROW_LABEL
from jaxeco.results import storage
from jaxeco.results.stored_model import other_settings
from jaxeco.results.summary import as_text

BASE = "as given"
FITS_FOLDER = "fits"
MOST_FITS = 20
MEDIAN_MOVES, END_MOVES = 0.5, 1.0
"""In posterior standard deviations. At an ESS of 400, Monte Carlo error in either is a fifth of that or less."""
SHOWN = ["mean", "sd", "q2.5", "q50", "q97.5", "hdi_low", "hdi_high", "hdi_mass", "mode", "ess_bulk", "r_hat"]


def sensitivity(
    model: Any,
    data: Any = None,
    alternatives: Any = None,
    *,
    chains: int = CHAINS,
    draws: int = DRAWS,
    warmup: int | None = None,
    seed: int = 0,
    device: str = "auto",
    precision: str = "double",
    quiet: bool = False,
) -> "Sensitivity":
    """Fit a model as it is given, and again under other priors or as other models.

    `alternatives` is a list, or a dict that names them. Each is a dict of the priors to change, or a whole model.
    `{"N": [one, another]}` tries several priors on one parameter. Without any, every prior is made
    narrower and then wider, and the prior on a population size is loosened.
    """
    result = Refits.of(model, data, alternatives, chains, draws, warmup, seed, device, precision).run(quiet)
    announce(result.warnings)
    return result


@dataclass(frozen=True, eq=False)
class Refits:
    """Fits whose input has all passed its checks before the first is sampled."""

    fittings: dict[str, Fitting]

    @classmethod
    def of(cls, model: Any, data: Any, listed: Any, *options: Any) -> "Refits":
        base = Fitting.of(model, data, *options)
        alternatives = _proper(automatic(base.study), base) if listed is None else named(listed)
        if not 0 < len(alternatives) < MOST_FITS or BASE in alternatives:
            raise InputError(
                f"Give from 1 to {MOST_FITS - 1} alternatives, and call none of them {BASE!r}. "
                'An example: alternatives=[{"p": "Beta(2, 2)"}], or --prior "p = Beta(2, 2)".'
            )
        fittings = {BASE: base}
        for name, given in alternatives.items():
            try:
                if isinstance(given, Mapping):
                    other = Fitting.of(with_priors(base.model, given), base.survey, *options)
                    fittings[name] = replace(other, source=base.source)
                else:
                    # A family's options bear on how data are read, as a truncation does.
                    fittings[name] = Fitting.of(on_the_same_data(as_model(given), base.model, data), data, *options)
            except InputError as error:
                raise InputError(f"Under {name}: {error}") from None
        return cls(fittings)

    @property
    def fingerprint(self) -> str:
        return storage.fingerprint("sensitivity", [[name, each.fingerprint] for name, each in self.fittings.items()])

    def run(self, quiet: bool) -> "Sensitivity":
        fits = {}
        for number, (name, fitting) in enumerate(self.fittings.items(), 1):
            if not quiet:
                say(f"Fit {number} of {len(self.fittings)}: {name}")
            fits[name] = fitting.run(quiet=True)
        return Sensitivity(fits, self.fingerprint)


def _proper(alternatives: Mapping[str, dict[str, str]], base: Fitting) -> dict[str, dict[str, str]]:
    """An alternative that nobody asked for is not tried if it has no posterior."""
    with runtime.computing():
        studies = {name: with_priors(base.model, each).bind(base.survey) for name, each in alternatives.items()}
    return {name: each for name, each in alternatives.items() if not is_improper(studies[name])}


class Sensitivity:
    """`fits` holds each fit by the name of its alternative, and `table` a row for each quantity under each."""

    def __init__(self, fits: dict[str, Fit], fingerprint: str) -> None:
        self.fits, self._fingerprint = fits, fingerprint

    @cached_property
    def table(self) -> pd.DataFrame:
        """`shift` and `end_shift` say how far the median, and the further end of the interval, have moved."""
        base, parts = self.fits[BASE], []
        order = [row for name, each in wording.in_order(as_fitted(base).quantities).items() for row in each.rows(name)]
        for name, fit in self.fits.items():
            own = fit.summary()[SHOWN]
            given = base.summary().reindex(own.index)
            # From the interval, since a heavy tail leaves the sd unstable. A count moves by whole steps.
            spread = np.minimum(*((each["q97.5"] - each["q2.5"]) / 3.92 for each in (own, given)))
            spread = spread.where(own["mode"].isna(), spread.clip(lower=2))
            moves = (own - given)[["q2.5", "q50", "q97.5"]].div(spread, axis=0)
            ends = moves[["q2.5", "q97.5"]].abs().max(axis=1)
            is_sensitive = (moves["q50"].abs() > MEDIAN_MOVES) | (ends > END_MOVES)
            parts.append(own.assign(alternative=name, shift=moves["q50"], end_shift=ends, sensitive=is_sensitive))
        table = pd.concat(parts).reset_index()
        rank = {row: at for at, row in enumerate(dict.fromkeys([*order, *table["name"]]))}
        table = table.sort_values("name", key=lambda names: names.map(rank), kind="stable", ignore_index=True)
        return table[["name", "alternative", *SHOWN, "shift", "end_shift", "sensitive"]]

    @property
    def _sensitive(self) -> list[str]:
        return list(self.table.loc[self.table["sensitive"], "name"].unique())

    @property
    def warnings(self) -> list[Caution]:
        message = (
            f"The posterior of {listing(self._sensitive, 6)} depends on the priors, so the data alone do not "
            "settle it. Choose priors that you can defend, and report the alternatives beside them."
        )
        own = [Caution(code, f"{name}: {text}") for name, fit in self.fits.items() for code, text in fit.warnings]
        return [Caution("prior_sensitive", message)] * bool(self._sensitive) + own

    def save(self, folder: storage.Folder, *, overwrite: bool = False, report: bool = True) -> Path:
        """Write a folder that `jaxeco.load` opens: sensitivity.csv, a report, and the fits as fits/1, fits/2, ..."""
        folder, first = storage.claim(folder, self._fingerprint, overwrite), self.fits[BASE].run
        run = {
            key: first[key]
            for key in ("format_version", "model", "data", "chains", "draws", "seed", "device", "versions")
        }
        run |= {
            "kind": "sensitivity",
            "fingerprint": self._fingerprint,
            "alternatives": {name: fit.run["model"] for name, fit in self.fits.items() if name != BASE},
            "warnings": [caution._asdict() for caution in self.warnings],
            "cpu_seconds": {
                part: sum(fit.run["cpu_seconds"][part] for fit in self.fits.values()) for part in first["cpu_seconds"]
            },
        }
        with storage.staged(folder) as scratch:
            write_csv(self.table, scratch / "sensitivity.csv")
            for number, fit in enumerate(self.fits.values(), 1):
                fit.save(scratch / FITS_FOLDER / str(number), report=False)
            storage.write_json(run, scratch / storage.RUN_FILE)
        if report:
            add_report(folder, lambda: self._page(whole=True))
        return folder

    def charts(self) -> Iterator[Chart]:
        """The quantities that move come first."""
        groups, labels = self.table.groupby("name", sort=False), list(self.fits)
        is_long = max(map(len, labels)) > LONGEST_ROW_LABEL
        for name in dict.fromkeys([*self._sensitive, *self.table["name"]]):
            marks = [
                Points(
                    x=[row["q50"]],
                    y=[at],
                    low=[row["q2.5"]],
                    high=[row["q97.5"]],
                    colour=colour(at),
                    label=labels[at] * is_long,
                )
                for row in groups.get_group(name).to_dict("records")
                for at in [labels.index(row["alternative"])]
            ]
            caption = "Medians with 95% intervals." + " It depends on the priors." * (name in self._sensitive)
            yield Chart(wording.spoken(name), marks, name, caption=caption, rows=labels)

    def _changes(self) -> pd.DataFrame:
        """The settings and priors in which the fits differ."""
        models = {name: fit.run["model"] for name, fit in self.fits.items()}
        flat = {name: _flat(model) for name, model in models.items()}
        table = pd.DataFrame(flat).fillna("")
        return table[table.nunique(axis=1) > 1].rename_axis("name")

    def __repr__(self) -> str:
        shown = self.table.set_index("name")[["alternative", "q2.5", "q50", "q97.5", "shift", "sensitive"]]
        changes = self._changes().head(30).to_string(index_names=False)
        return f"{changes}\n\n{as_text(shown)}"

    def _repr_html_(self) -> str:
        return self._page(whole=False)

    def _answer(self) -> list[str]:
        if not self._sensitive:
            return [f"No posterior moves much among these {len(self.fits)} fits. Priors further afield might move one."]
        answer = []
        for name in self._sensitive[:4]:
            rows = self.table[self.table["name"] == name]
            given, moved = rows.iloc[0], rows.loc[rows.loc[rows["sensitive"], "end_shift"].idxmax()]
            answer.append(
                f"{wording.spoken(name)} depends on the priors. It is {wording.estimate(given)} as given, but "
                f"{wording.estimate(moved)} in the fit called {moved['alternative']}."
            )
        return answer

    def _page(self, whole: bool) -> str:
        run = self.fits[BASE].run
        results = Section("Summary").tabulate(
            self.table.drop(columns=["hdi_low", "hdi_high", "hdi_mass", "mode", "end_shift"]).round(
                {"ess_bulk": 0, "shift": 2}
            ),
            rest="sensitivity.csv has them all.",
            most=200 if whole else 30,
        )
        methods = (
            f"We fitted the {wording.family_title(run['model'])} to {run['data']}, {len(self.fits)} times with "
            f"{wording.software(run)}, changing what is listed above. We call a quantity sensitive where its "
            f"median moved by more than {MEDIAN_MOVES:g} posterior standard deviations (shift), or an end of its 95% "
            f"interval by more than {END_MOVES:g}. The standard deviation is the narrower interval's width over 3.92."
        )
        sections = [
            Section("Posteriors").draw(self.charts, 12 if whole else 4),
            Section("What was changed").tabulate(self._changes()),
            results,
        ]
        return render(
            f"Prior sensitivity: {wording.family_title(run['model'])}",
            run["data"],
            [*self._answer(), *as_fitted(self.fits[BASE]).unit_notes],
            [caution._asdict() for caution in itertools.islice(self.warnings, 30)],
            sections + [model_section(run["model"], "The model as given"), Section("Methods", [methods])] * whole,
            whole=whole,
        )


def _flat(model: Mapping[str, Any]) -> dict[str, str]:
    """A formula and a prior may both be called p. Paths are left out, as on every page."""
    flat = {}
    for key, value in model.items():
        if not isinstance(value, Mapping):
            flat[f"{key} (formula)" if str(value).startswith("~") else key] = str(value)
        elif key not in ("priors", "design", "truth", "vary"):
            flat |= {f"{key}.{name}": str(item) for name, item in value.items() if key != "data" or name not in TABLES}
    return flat | model.get("priors", {})


def load_sensitivity(folder: Path, run: dict[str, Any], model: Family | None = None) -> Sensitivity:
    """`model` is the one as given. It also serves for the alternatives that changed its priors alone."""
    fits = {}
    for number, name in enumerate([BASE, *run["alternatives"]], 1):
        place = folder / FITS_FOLDER / str(number)
        record, own = storage.read_record(place / storage.RUN_FILE), model
        if model is not None and name != BASE:
            own = None if other_settings(model, record) else model.replace(priors=record["given_priors"])
        fits[name] = load_fit(place, record, own)
    return Sensitivity(fits, run["fingerprint"])
