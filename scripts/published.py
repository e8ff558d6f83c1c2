"""The examples of Link and Barker (2010) and the Chiba boar: published estimates beside jaxeco's. The run resumes."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import pandas as pd
from measuring import arguments, markdown, once

import jaxeco as je
from jaxeco.protocol.family import Family

DRAWS = 5000


class Example(NamedTuple):
    title: str
    case: str
    name: str
    published: str
    up_to: tuple[int, ...] = ()
    change: Callable[[Any], Family] = lambda model: model


def with_jeffreys_priors(model: Family) -> Family:
    return model.replace(priors=dict.fromkeys(("psi", "p"), "Beta(0.5, 0.5)"))


def with_hazard_rate(model: Family) -> Family:
    return model.replace(key="hazard-rate")


def with_last_mouse_young(model: Family) -> Family:
    mice = pd.read_csv(model.data["file"])
    mice.loc[mice.index[-1], "age"] = "y"
    return model.replace(data={"file": mice})


TOADS, MICE = "0.671, 0.923, 0.975 up to 10, 11, 12", "Mode 39; 0.48, 0.69, 0.95 up to 39, 40, 43"
EXAMPLES = [
    Example("Toads", "toads", "psi", "0.352 by maximum likelihood"),
    Example("Toads", "toads", "occupied", TOADS, (10, 11, 12)),
    Example("Toads, Beta(0.5, 0.5) priors", "toads", "occupied", TOADS, (10, 11, 12), with_jeffreys_priors),
    Example("Stakes", "stakes", "N_covered", "150 placed; at least 0.995 up to 167", (167,)),
    Example("Stakes, hazard-rate key", "stakes", "N_covered", "150 placed", change=with_hazard_rate),
    Example("Hares, Mt", "hare_mt", "N", "75.1 (SE 3.4)"),
    Example("Hares, quasi-symmetry", "hare_quasi_symmetry", "N", "90.5 (SE 11.7)"),
    Example("Hares, Mh, scale 1, N to 1,000", "hare_mh", "N", "Plots alone"),
    Example("Hares, Mh, scale 5, N to 250", "hare_mh_wide", "N", "Plots alone"),
    Example("Deer mice", "deer_mice", "N", MICE, (39, 40, 43)),
    Example("Deer mice, the last one young", "deer_mice", "N", MICE, (39, 40, 43), with_last_mouse_young),
    Example("Moths", "moths", "N_super", "None found"),
    Example("Boar", "boar", "N_total[2008]", "None found"),
]


def ours(example: Example, model: Family) -> dict[str, object]:
    fit = example.change(model).fit(draws=1000 if example.case == "boar" else DRAWS, quiet=True)
    row = fit.summary().loc[example.name]
    digits = ",.0f" if row["mode"] >= 0 else ".2f"
    chances = [float((fit.tree["posterior"][example.name] <= most).mean()) for most in example.up_to]
    return {
        "Mean": row["mean"],
        "SD": row["sd"],
        "Mode": row["mode"],
        "95% HDI": f"{row['hdi_low']:{digits}} to {row['hdi_high']:{digits}}",
        "Probabilities": ", ".join(f"{chance:.3f}" for chance in chances),
    }


if __name__ == "__main__":
    options, rows = arguments(__doc__, "published").parse_args(), []
    warnings.simplefilter("ignore", je.InferenceWarning)
    for number, example in enumerate(EXAMPLES):
        model = je.read_model(options.shared / "cases" / f"{example.case}.toml")
        rows.append({"Example": example.title, "Quantity": example.name, "Published": example.published})
        rows[-1] |= once(options.out, f"{number}-{example.case}", partial(ours, example, model))
    print(markdown(rows))
