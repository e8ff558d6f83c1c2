"""Coverage experiments: bias, error, coverage, width and power at a stated truth, over a grid of designs."""

import itertools
import json
import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from jaxeco.checks.prior_pull import LARGEST_SHIFT
from jaxeco.errors import Caution, InputError, announce
from jaxeco.experiments.engine import Options
from jaxeco.experiments.experiment import Design, Experiment, datasets_table, options_from, performed, share
from jaxeco.experiments.of_fit import design_of, is_fit, run_maxima
from jaxeco.experiments.simulation import survey_of
from jaxeco.experiments.truth import overridden, values_by_name
from jaxeco.experiments.verdict import falling_short, verdict
from jaxeco.fitting.fit import as_fitted
from jaxeco.protocol.model_file import as_model
from jaxeco.terms.formulas.coefficients import INTERCEPT
from jaxeco.terms.node import Arrays

MOST_DESIGNS = 1000
MOST_WALD_PARAMETERS = 200
SHOWN = ("name", "truth", "bias", "rmse", "coverage", "coverage_se", "width", "power")
WALD_SHOWN = ("wald_bias", "wald_coverage", "wald_width", "wald_boundary")
MENDS = {
    False: "Mend the fit's warnings, try wider priors or fewer parameters, and test the new fit.",
    True: "Try profile intervals, fewer parameters or the posterior, and test the new fit.",
}
"""By whether the fit is a maximum."""


class Coverage(Experiment):
    """`tree` has a group for each design, with every data set's truth, posterior mean and interval."""

    TABLE_FILE, TREE_FILE = "coverage.csv", "estimates.nc"

    @property
    def verdict(self) -> str | None:
        """For the coverage of a fit, the answer in one sentence."""
        return self.run.get("verdict")

    def _page(self) -> str:
        from jaxeco.report.experiment_report import coverage_page

        return coverage_page(self.run, self.table)

    def __repr__(self) -> str:
        columns = [name for name in (*self.run["vary"], *SHOWN, *WALD_SHOWN) if name in self.table]
        return "\n".join(filter(None, [self._text(self.table[columns].dropna(axis=1, how="all")), self.verdict]))


def coverage(
    model: Any,
    data: Any = None,
    *,
    design: Any = None,
    truth: Mapping[str, Any] | None = None,
    vary: Mapping[str, Any] | None = None,
    fit_with: Any = None,
    level: float = 0.95,
    null: Mapping[str, Any] | None = None,
    wald: bool = False,
    **options: Any,
) -> Coverage:
    """How well is each quantity estimated on this survey? `data` and `design` are as for `simulate`.

    What `truth` leaves out is drawn from the prior. `vary` holds lists of design or truth values, which are crossed.
    Power is the share of intervals that exclude a quantity's `null`, which is 0 for a slope or contrast unless stated.
    `wald` adds maximum likelihood on the same data sets. `options` are those of `calibrate`.

    Given a fit or its folder, it takes that fit's survey and model, with truths from its posterior or its maximum.
    """
    engine, level = options_from(options), share(level, "level", 0.01, 0.999999, 0.95)
    other, null = None if fit_with is None else as_model(fit_with), {} if null is None else null
    fit, settings = None, {"level": level, "wald": wald, "vary": []}
    cells: list[dict[str, Any]] = [{}]
    if is_fit(model):
        if any(each is not None for each in (data, design, truth, vary, fit_with)):
            raise InputError(
                "The coverage of a fit uses its own survey, model and estimates. To change any, give a model file."
            )
        fit = as_fitted(model)
        model, designs = fit.model.replace(truth={}, vary={}, design={}), [design_of(fit, engine, level, wald)]
        settings["truths"] = "maximum" if fit.is_maximum else "posterior"
        settings |= {"profile": True} if fit.run.get("profile") else {}
    else:
        model = as_model(model)
        model = model.replace(truth=overridden(model.truth, truth), vary=model.vary if vary is None else vary)
        cells, designs, settings["vary"] = _crossed(model.vary), [], list(model.vary)
        for cell in cells:
            changes = {key: value for key, value in cell.items() if key in model.design_names}
            varied = {key: value for key, value in cell.items() if key not in changes}
            own, survey = overridden(model.truth, varied), survey_of(model, data, design, changes)
            designs.append(Design.of(model.replace(truth=own), other, survey, own, engine.draws, level, wald, varied))
    given = (other or model).priors if fit is None else fit.run.get("given_priors", {})
    designs, nulls = [each.checking_priors(given) for each in designs], [_nulls(null, each) for each in designs]
    if wald:
        _refuse_without_likelihood(designs[0], engine)
    settings["null"] = {key: np.asarray(value).tolist() for key, value in null.items()}
    runner = partial(run_maxima, profile="profile" in settings) if fit is not None and fit.is_maximum else None
    with performed("coverage", model, other, designs, settings, engine, runner) as (outcome, run, folder):
        table, tree = _tabulated(cells, designs, outcome.records, nulls, level)
        if fit is not None:
            run["verdict"] = fit.run["coverage_verdict"] = verdict(table, level, engine.datasets)
            if len(falling_short(table, level, engine.datasets)):
                run["warnings"].append(Caution("low_coverage", f"{run['verdict']} {MENDS[fit.is_maximum]}")._asdict())
        result = Coverage(table, datasets_table(outcome), tree, run, folder)
        result._write(folder, engine.report)
    announce(result.warnings)
    return result


def _tabulated(
    cells: list[dict[str, Any]], designs: list[Design], outcomes: list[Arrays], nulls: list[np.ndarray], level: float
) -> tuple[pd.DataFrame, xr.DataTree]:
    tables, groups = [], {}
    for number, (cell, each, records) in enumerate(zip(cells, designs, outcomes, strict=True)):
        records = records | {"truth": records["truth"][:, :-1]}
        labels = {key: value if np.isscalar(value) else json.dumps(value) for key, value in cell.items()}
        columns = labels | {"name": each.trial.rows} | _performance(records, nulls[number], level)
        tables.append(pd.DataFrame(columns)[~(np.isnan(records["truth"]) | np.isnan(records["mean"])).all(0)])
        stored = {
            name: (("dataset", "name"), values)
            for name, values in records.items()
            if values.ndim == 2 and name != "rank"
        }
        groups[f"design_{number}"] = xr.Dataset(
            stored, {"dataset": records["index"], "name": np.array(each.trial.rows, object)}
        )
    return pd.concat(tables, ignore_index=True), xr.DataTree.from_dict(groups)


def _crossed(vary: Mapping[str, Any]) -> list[dict[str, Any]]:
    for key, values in vary.items():
        if not isinstance(values, list | tuple | range | np.ndarray) or not len(values):
            raise InputError(f"{key} in [vary] must be a list of the values to try, such as [30, 100].")
    if (count := math.prod(len(values) for values in vary.values())) > MOST_DESIGNS:
        raise InputError(f"[vary] crosses to {count:,} designs, past the limit of {MOST_DESIGNS:,}. Use shorter lists.")
    lists = [[value.tolist() if hasattr(value, "tolist") else value for value in values] for values in vary.values()]
    return [dict(zip(vary, values, strict=True)) for values in itertools.product(*lists)]


def _nulls(given: Mapping[str, Any], design: Design) -> np.ndarray:
    quantities = design.trial.fitted.quantities()
    stated = values_by_name(given, quantities, "null")
    by_row: dict[str, float] = {}
    for name, quantity in quantities.items():
        values = stated.get(name, np.full(quantity.shape, np.nan)).ravel()
        for row, value in zip(quantity.rows(name), values, strict=True):
            by_row[row] = 0 if np.isnan(value) and _is_effect(name, row) else value
    return np.array([by_row[row] for row in design.trial.rows])


def _is_effect(name: str, row: str) -> bool:
    """An intercept of 0 is no hypothesis, but that of an interaction, psi_coef[a:b, Intercept], is."""
    return name.endswith("_coef") and (":" in row or not row.endswith(f"{INTERCEPT}]"))


def _refuse_without_likelihood(design: Design, options: Options) -> None:
    study = design.trial.fitted
    if study.has_gibbs or any(block.pooled for block in study.blocks) or study.size > MOST_WALD_PARAMETERS:
        raise InputError(
            "Wald intervals need a likelihood of fixed parameters alone, and this model samples random effects or "
            f"latent counts, or has more than {MOST_WALD_PARAMETERS} parameters. Leave wald out."
        )
    if options.precision != "double":
        raise InputError("Wald intervals need double precision. Leave out wald, or precision.")


def _performance(records: Arrays, null: np.ndarray, level: float) -> dict[str, Any]:
    truth = records["truth"].astype(float)
    with np.errstate(all="ignore"):
        columns = {"truth": np.where(np.ptp(truth, axis=0) == 0, truth[0], _mean(truth)[0])}
        columns |= _scores(truth, records["mean"], records["low"], records["high"], null)
        if "wald_mean" in records:
            estimate, reach = records["wald_mean"], ndtri((1 + level) / 2) * records["wald_se"]
            found = _scores(truth, estimate, estimate - reach, estimate + reach, null)
            found["boundary"] = records["wald_boundary"].sum(0)
            has_estimate = np.isfinite(estimate).any(0)
            columns |= {f"wald_{name}": np.where(has_estimate, values, np.nan) for name, values in found.items()}
    warned = {"prior_warned": np.mean(records["prior_shift"] > LARGEST_SHIFT)} if "prior_shift" in records else {}
    return columns | {"failed": int(records["failed"].sum())} | warned


def _scores(
    truth: np.ndarray, estimate: np.ndarray, low: np.ndarray, high: np.ndarray, null: np.ndarray
) -> dict[str, np.ndarray]:
    """A fit with no finite answer misses the truth, and excludes nothing."""
    (bias, bias_se), (squared, squared_se) = _mean(estimate - truth), _mean((estimate - truth) ** 2)
    width, width_se = _mean(high - low)
    covered, covered_se = _mean(np.where(np.isnan(truth), np.nan, (low <= truth) & (truth <= high)))
    power, power_se = _mean(np.where(np.isnan(null), np.nan, (null < low) | (high < null)))
    rmse = np.sqrt(squared)
    return {
        **{"bias": bias, "rmse": rmse, "coverage": covered, "coverage_se": covered_se, "width": width},
        **{"bias_se": bias_se, "rmse_se": np.where(rmse > 0, squared_se / (2 * rmse), 0), "width_se": width_se},
        **{"power": power, "power_se": power_se},
    }


def _mean(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean over data sets of the values that exist, and its Monte Carlo error."""
    exists = np.isfinite(values)
    count = exists.sum(0)
    mean = np.where(exists, values, 0).sum(0, dtype=float) / count
    return mean, np.sqrt(np.where(exists, (values - mean) ** 2, 0).sum(0)) / count
