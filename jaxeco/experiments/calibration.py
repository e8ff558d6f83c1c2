"""Simulation-based calibration (Talts and others 2018; Modrak and others 2023).

If inference is right, the rank of a truth drawn from the prior, among the posterior draws for data simulated from
it, is uniform. That holds for every parameter, for what follows from them, and for the log-likelihood.
"""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxeco.errors import Caution, announce, listing
from jaxeco.experiments.experiment import Design, Experiment, datasets_table, options_from, performed, share
from jaxeco.experiments.simulation import survey_of
from jaxeco.experiments.uniformity import diagnosis, rank_test
from jaxeco.inference.trial import LOG_LIKELIHOOD, RANKED_DRAWS
from jaxeco.protocol.model_file import as_model
from jaxeco.results.tree import stored_name

FALSE_ALARM = 0.01


class Calibration(Experiment):
    """`tree` has the ranks in its group `prior_sbc`, as ArviZ plots them, and the true values in `truth`."""

    TABLE_FILE, TREE_FILE = "calibration.csv", "ranks.nc"

    @property
    def calibrated(self) -> bool:
        return self.run["calibrated"]

    @property
    def ranks(self) -> pd.DataFrame:
        """A row for each data set and a column for each quantity."""
        ranks = self.tree["prior_sbc"].dataset
        return pd.DataFrame({name: ranks[stored_name(name)].values[0] for name in self.table["name"]})

    @property
    def band(self) -> dict[str, list[float]]:
        """The limits within which each quantity's ECDF must stay."""
        return rank_test(self.run["datasets"], self.run["ranked_draws"]).band(self.run["threshold"])

    def _page(self) -> str:
        from jaxeco.report.experiment_report import calibration_page

        return calibration_page(self.run, self.table, self.ranks, self.band)

    def __repr__(self) -> str:
        verdict = "Calibrated" if self.calibrated else "NOT calibrated"
        rule = f"a quantity fails at a p-value of {self.run['threshold']:.2g} or less"
        return f"{self._text(self.table)}\n{verdict}: {rule}."


def calibrate(
    model: Any,
    data: Any = None,
    *,
    design: Any = None,
    fit_with: Any = None,
    false_alarm: float = FALSE_ALARM,
    **options: Any,
) -> Calibration:
    """Is inference right on this survey? `data` and `design` are as for `simulate`.

    `fit_with` is another model to fit to the simulated data. A right model is declared wrong, over all its quantities
    together, in a share `false_alarm` of runs at most. `options` are datasets, seed, out, strategy, device, precision,
    draws, warmup, chunk, workers, lanes, client, overwrite, report and quiet.
    """
    engine = options_from(options)
    false_alarm = share(false_alarm, "false_alarm", 1e-9, 0.5, FALSE_ALARM)
    model, other = as_model(model), None if fit_with is None else as_model(fit_with)
    only = Design.of(model, other, survey_of(model, data, design), {}, engine.draws, 0.95, wald=False)
    settings = {"false_alarm": false_alarm, "ranked_draws": RANKED_DRAWS}
    with performed("calibration", model, other, [only], settings, engine) as (outcome, run, folder):
        (records,) = outcome.records
        fixed = only.trial.fitted.fixed_rows.items() & only.source.fixed_rows.items()
        is_fixed = np.isin([*only.trial.rows, LOG_LIKELIHOOD], [row for row, _ in fixed])
        known = ~np.isnan(records["truth"]).all(0) & ~is_fixed
        names = [name for name, kept in zip([*only.trial.rows, LOG_LIKELIHOOD], known, strict=True) if kept]
        table = judge(names, records["rank"][:, known], false_alarm)
        run |= {"threshold": false_alarm / len(names), "calibrated": bool(table["calibrated"].all())}
        if not run["calibrated"]:
            run["warnings"].append(_failure(table, other is not None)._asdict())
        groups = {
            group: xr.Dataset(
                {
                    stored_name(name): (("chain", "draw"), column[None])
                    for name, column in zip(names, records[field][:, known].T, strict=True)
                },
                {"chain": [0], "draw": records["index"]},
            )
            for group, field in (("prior_sbc", "rank"), ("truth", "truth"))
        }
        result = Calibration(table, datasets_table(outcome), xr.DataTree.from_dict(groups), run, folder)
        result._write(folder, engine.report)
    announce(result.warnings)
    return result


def judge(names: list[str], ranks: np.ndarray, false_alarm: float) -> pd.DataFrame:
    """`ranks` is [data set, quantity]. The quantities share the false-alarm rate equally, by Bonferroni's rule."""
    test = rank_test(len(ranks), RANKED_DRAWS)
    p_values = np.array([test.p_value(column) for column in ranks.T])
    calibrated = p_values > false_alarm / len(names)
    words = [
        "" if passed else diagnosis(column, RANKED_DRAWS) for passed, column in zip(calibrated, ranks.T, strict=True)
    ]
    return pd.DataFrame({"name": names, "p_value": p_values, "calibrated": calibrated, "diagnosis": words})


def _failure(table: pd.DataFrame, with_another: bool) -> Caution:
    failed = table[~table["calibrated"]].sort_values("p_value")
    faults = listing((f"{name} is {words}" for name, words in zip(failed["name"], failed["diagnosis"], strict=True)), 6)
    mend = (
        "The fitted model cannot be trusted on data like these."
        if with_another
        else "Check the poor fits first, then that the likelihood, the simulator and the priors tell one story."
    )
    return Caution("not_calibrated", f"The posterior of {faults}. {mend}")
