"""A family written as a user would: removal sampling (Zippin 1958), with a formula for the chance of capture.

    catch[t] ~ Binomial(N - catch[1] - ... - catch[t - 1], p[t])

Run `python models/removal_family.py`. It fits simulated catches, then calibrates the model and measures its coverage.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import jaxeco as je
from jaxeco import toolkit as tk


class Removal(tk.Family):
    """The data have one row a pass, with its `catch`. `p` may use `time`, and any other column."""

    name = "removal"
    layout = "catches"
    design_axes: ClassVar = {"passes": "pass"}

    p: str = tk.formula()

    def read(self, source: tk.Source) -> tk.Survey:
        table = tk.main_table(source)
        catch = table.column("catch")
        covariates = {name: tk.Variable("pass", table.covariate(name)) for name in table.others([catch])}
        return self._survey(table.name, table.counts(catch), covariates)

    def plan(self, design: Mapping[str, Any]) -> tk.Survey:
        return self._survey("the design", np.zeros(design["passes"], int), {})

    def _survey(self, name: str, catch: np.ndarray, covariates: dict[str, tk.Variable]) -> tk.Survey:
        passes = [str(number + 1) for number in range(len(catch))]
        return tk.Survey(self.layout, name, {"pass": passes}, {"catch": tk.Variable("pass", catch)}, covariates)

    def as_table(self, survey: tk.Survey, simulated: tk.Arrays) -> pd.DataFrame:
        return pd.DataFrame(simulated | {name: column.values for name, column in survey.covariates.items()})

    def study(self, survey: tk.Survey, priors: tk.Priors) -> tk.Study:
        passes = tk.Grid.over(survey, "pass").with_axis("time", "pass")
        return RemovalStudy(
            total=tk.PopulationSize.of("N", priors),
            p=tk.Predictor.of("p", self.p, passes, priors),
            passes=survey.size("pass"),
            observed=survey.arrays(),
        )


class RemovalStudy(tk.Study):
    total: tk.PopulationSize
    p: tk.Predictor
    passes: int = tk.static()

    def _log_cells(self, params: tk.Arrays) -> tuple[Array, Array]:
        """The log chance of being caught on each pass, and on any."""
        p = jnp.broadcast_to(self.p(params), (self.passes,))
        missed = jnp.log1p(-p)
        cells = jnp.log(p) + jnp.cumsum(missed) - missed
        return cells, jax.nn.logsumexp(cells)

    def log_likelihood(self, params: tk.Arrays, data: tk.Arrays) -> Array:
        cells, seen = self._log_cells(params)
        return data["catch"] @ cells + self.total.log_marginal(data["catch"].sum(dtype=float), seen)

    def simulate(self, key: Array, params: tk.Arrays) -> tuple[tk.Arrays, tk.Arrays]:
        def one_pass(left: Array, this: tuple[Array, Array]) -> tuple[Array, Array]:
            catch = jax.random.binomial(this[0], left, this[1])
            return left - catch, catch

        passes = jax.random.split(key, self.passes), jnp.broadcast_to(self.p(params), (self.passes,))
        return {"catch": jax.lax.scan(one_pass, params["N"], passes)[1].astype(int)}, {}

    def latents(self, key: Array, params: tk.Arrays, data: tk.Arrays) -> tk.Arrays:
        return {"N": self.total.draw_given(key, data["catch"].sum(), self._log_cells(params)[1])}

    def refuse_impossible(self, source: str) -> None:
        self.total.refuse_impossible(self.observed["catch"].sum(), source)


MODEL = Removal(priors={"N": "DiscreteUniform(0, 600)", "p": "Beta(2, 3)"}, design={"passes": 4})

if __name__ == "__main__":
    truth = {"N": 200, "p": 0.35}
    print(MODEL.fit(MODEL.simulate(truth=truth)))
    print(je.calibrate(MODEL, datasets=500))
    print(je.coverage(MODEL, truth=truth, vary={"passes": [3, 6]}, datasets=500))
