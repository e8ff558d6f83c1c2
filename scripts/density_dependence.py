"""What is lost when Jolly-Seber rates depend on the expected abundance, and the animals' rates on the realised one?

Populations are simulated both ways, and each is fitted with density_dependence = "both". The run resumes.
"""

from functools import partial

import numpy as np
from measuring import arguments, markdown, once
from scipy.special import expit

import jaxeco as je
from jaxeco.inference import runtime
from jaxeco.inference.effort import first_effort
from jaxeco.inference.posterior import sample_posterior

OCCASIONS, DRAWS = 10, 500
TRUTH = {"phi_coef": 0.8, "f_coef": -0.5, "phi_density": -0.5, "f_density": -0.5, "p": 0.5}
HISTORIES = np.arange(1, 2**OCCASIONS)[:, None] >> np.arange(OCCASIONS) & 1


def simulate(generator: np.random.Generator, start: int, is_realised: bool) -> tuple[np.ndarray, int]:
    """The frequency of each history, and the last abundance. Bit t of an animal's code is its capture at t."""
    alive, dead, expected = np.zeros(start, int), [], float(start)
    for occasion in range(OCCASIONS):
        alive = alive | (generator.random(len(alive)) < TRUTH["p"]).astype(int) << occasion
        if occasion < OCCASIONS - 1:
            size = len(alive) if is_realised else expected
            phi = expit(TRUTH["phi_coef"] + TRUTH["phi_density"] * np.log(size / start))
            f = np.exp(TRUTH["f_coef"] + TRUTH["f_density"] * np.log(size / start))
            survives = generator.random(len(alive)) < phi
            dead.append(alive[~survives])
            alive, expected = np.append(alive[survives], np.zeros(generator.poisson(f * size), int)), size * (phi + f)
    return np.bincount(np.concatenate([alive, *dead]), minlength=2**OCCASIONS)[1:], len(alive)


def experiment(start: int, is_realised: bool, datasets: int) -> dict[str, object]:
    model, generator = je.JollySeber(density_dependence="both"), np.random.default_rng([start, is_realised])
    with runtime.computing():
        study = model.bind(model.survey(HISTORIES))
    effort, device = first_effort(study), runtime.devices_named("cpu")[0]
    errors, divergent = [], 0
    for seed in range(datasets):
        freq, last = simulate(generator, start, is_realised)
        with_data = study.replace(observed=study.observed | {"freq": freq})
        posterior = sample_posterior(with_data, seed, 1, DRAWS, effort, "double", device, lambda _: None)
        slopes = [posterior.values[name][0] - TRUTH[name] for name in ("phi_density", "f_density")]
        errors.append([*slopes, posterior.values["N"][0, :, -1] - last])
        divergent += bool(posterior.draws.divergences.any())
    low, high = np.quantile(errors, [0.025, 0.975], axis=2)
    covered, means = ((low <= 0) & (high >= 0)).mean(0), np.mean(errors, 2)
    row: dict[str, object] = {"N[1]": start, "Rates follow": "realised" if is_realised else "expected"}
    for at, name in enumerate(("phi_density", "f_density", f"N[{OCCASIONS}]")):
        row[f"{name} bias"] = f"{means[:, at].mean():.3f} ({means[:, at].std() / np.sqrt(datasets):.3f})"
        row[f"{name} coverage"] = float(covered[at])
    return row | {"Fits with divergences": divergent}


if __name__ == "__main__":
    parser = arguments(__doc__, "density_dependence")
    parser.add_argument("--datasets", type=int, default=200)
    options = parser.parse_args()
    rows = [
        once(options.out, f"{start}-{real}-{options.datasets}", partial(experiment, start, real, options.datasets))
        for start in (30, 300)
        for real in (False, True)
    ]
    print(markdown(rows))
