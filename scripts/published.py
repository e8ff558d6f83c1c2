"""The examples of Link and Barker (2010) and the Chiba boar: published estimates beside jaxeco's. The run resumes."""

import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np
from measuring import arguments, markdown, once

import jaxeco as je

Remark = Callable[[np.ndarray], str]


def chances(*values: int) -> Remark:
    return lambda draws: ", ".join(f"{np.mean(draws == value):.3f}" for value in values)


def chance_up_to(most: int) -> Remark:
    return lambda draws: f"{np.mean(draws <= most):.3f} up to {most}"


EXAMPLES: list[tuple[str, str, str, Remark | None]] = [
    ("toads", "psi", "0.352 by maximum likelihood", None),
    ("toads", "occupied", "10, 11 and 12 with probability 0.671, 0.252 and 0.052", chances(10, 11, 12)),
    ("stakes", "N_covered", "150 were placed; probability 0.995 up to 167", chance_up_to(167)),
    ("hare_mt", "N", "75.1 (SE 3.4)", None),
    ("hare_quasi_symmetry", "N", "90.5 (SE 11.7)", None),
    ("hare_mh", "N", "Plots alone", None),
    ("hare_mh_wide", "N", "Plots alone", None),
    ("deer_mice", "N", "Mode 39, interval [38, 43]", chance_up_to(43)),
    ("moths", "N_super", "None found", None),
    ("boar", "N_total[2008]", "None found", None),
]


@cache
def fitted(path: Path) -> je.Fit:
    return je.fit(path, draws=2500, quiet=True)


def ours(path: Path, name: str, remark: Remark | None) -> dict[str, object]:
    row = fitted(path).summary().loc[name]
    digits = ".0f" if row["mode"] >= 0 else ".2f"
    return {
        "Mean": row["mean"],
        "SD": row["sd"],
        "Mode": row["mode"],
        "95% HDI": f"[{row['hdi_low']:{digits}}, {row['hdi_high']:{digits}}]",
        "Probability": remark(fitted(path).tree["posterior"][name].values) if remark else "",
    }


if __name__ == "__main__":
    options, rows = arguments(__doc__, "published").parse_args(), []
    warnings.simplefilter("ignore", je.InferenceWarning)
    for case, name, published, remark in EXAMPLES:
        step = partial(ours, options.shared / "cases" / f"{case}.toml", name, remark)
        rows.append({"Example": case, "Quantity": name, "Published": published})
        rows[-1] |= once(options.out, f"{case}-{name}", step)
    print(markdown(rows))
