"""A plain NumPyro model put through both experiments: does a nest's daily survival rise with its cover?

Run `python models/nest_survival_numpyro.py`. The data are simulated.
"""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

import jaxeco as je


def nest_survival(nests: int, days: int, fledged: Array | None = None) -> None:
    intercept = numpyro.sample("intercept", dist.Normal(3, 0.7))
    slope = numpyro.sample("slope", dist.Normal(0, 0.5))
    numpyro.deterministic("success", jax.nn.sigmoid(intercept) ** days)
    daily = jax.nn.sigmoid(intercept + slope * jnp.linspace(-1.5, 1.5, nests))
    numpyro.sample("fledged", dist.Bernoulli(daily**days), obs=fledged)


MODEL = je.NumPyroModel(function=nest_survival, observed=["fledged"], arguments={"nests": 60, "days": 14})

if __name__ == "__main__":
    truth = {"intercept": 3, "slope": 0.4}
    print(MODEL.fit(MODEL.simulate(truth=truth)))
    print(je.calibrate(MODEL, datasets=500))
    print(je.coverage(MODEL, truth=truth, vary={"nests": [40, 160]}, null={"slope": 0}, datasets=500))
