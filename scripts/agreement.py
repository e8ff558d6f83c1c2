"""Maximum likelihood fits to public data, beside those of MARK, unmarked, Distance and secr. The run resumes.

The references are in cases/expected.toml of the shared folder. Each row shows one quantity, and then the largest gap
over all that have a reference, in the reference's standard errors.
"""

import tomllib
import warnings
from functools import partial
from pathlib import Path
from typing import Any

from measuring import arguments, markdown, once

import jaxeco as je

SHOWN = {
    "MARK": {
        "dipper_ml": ("Dippers", "phi[flood]"),
        "black_ducks": ("Black ducks, known fates", "S_coef[condition]"),
    },
    "unmarked": {
        "widewt_ml": ("widewt, occupancy", "psi_coef[elev]"),
        "crossbills_ml": ("Crossbills, over nine years", "psi_coef[scale(forest)]"),
        "lynx": ("Lynx, with certain records", "p"),
        "water_voles": ("Water voles, false positives", "false_positive"),
        "lark_sparrows": ("Lark sparrows, availability", "psi"),
        "breeding_owls": ("Spotted owls, breeding", "R"),
        "mallard_counts": ("Mallards, Poisson counts", "abundance_coef[elev]"),
        "mallard_counts_uneven": ("Mallards, negative binomial", "concentration"),
        "mallard_counts_zeros": ("Mallards, zero-inflated", "zero_inflation"),
        "wood_thrushes": ("Wood thrushes, presence", "abundance"),
        "ovenbird_removals": ("Ovenbirds, removals", "abundance_coef[trba]"),
        "buffalo": ("Water buffalo, two observers", "p[1]"),
        "woodpeckers": ("Green woodpeckers, over five years", "phi"),
        "scrub_jays_ml": ("Island scrub-jays, distances", "density_coef[scale(chaparral)]"),
    },
    "Distance": {
        "minke_ml": ("Minke whales (simulated)", "N"),
        "amakihi_ml": ("Amakihi, by observer", "N_covered"),
        "duck_nests": ("Duck nests (simulated), a cosine term", "density"),
        "tees_two_observers": ("Golf tees, two observers", "N_covered"),
        "tees_trial": ("Golf tees, trials", "N_covered"),
    },
    "secr": {
        "hare_traps": ("Snowshoe hares", "density"),
        "ovenbird_nets": ("Ovenbirds, a trend", "density_coef[I(session)]"),
        "black_bears": ("Black bears", "density"),
        "wolverines": ("Wolverines", "density"),
    },
}


def estimates(path: Path) -> dict[str, Any]:
    fit = je.fit(path, method="ml", quiet=True)
    return fit.summary()[["estimate", "se"]].to_dict("index") | {"log_likelihood": fit.run["log_likelihood"]}


if __name__ == "__main__":
    options, rows = arguments(__doc__, "agreement").parse_args(), []
    warnings.simplefilter("ignore", je.InferenceWarning)
    cases = tomllib.loads((options.shared / "cases/expected.toml").read_text("utf-8"))
    for program, own in SHOWN.items():
        for name, (data, shown) in own.items():
            path, theirs = options.shared / "cases" / f"{cases[name].get('model', name)}.toml", cases[name]["maximum"]
            ours = once(options.out, name, partial(estimates, path))
            gap = max(abs(ours[row]["estimate"] - value) / error for row, (value, error) in theirs.items())
            height = cases[name].get("log_likelihood")
            # Elsewhere the reference's error is by another method, or is only a scale for the gap.
            form = "{:.5g} ({:.4g})" if cases[name].get("errors", True) else "{:.5g}"
            rows.append(
                {"Program": program, "Data": data, "Quantity": f"`{shown}`"}
                | {"Theirs (se)": form.format(*theirs[shown])}
                | {"Ours (se)": form.format(ours[shown]["estimate"], ours[shown]["se"])}
                | {
                    "Largest gap": f"{gap:.3f}",
                    "Gap in log-likelihood": "" if height is None else f"{abs(ours['log_likelihood'] - height):.4f}",
                    "Theirs is": "published" if "published" in cases[name]["method"] else "computed",
                }
            )
    print(markdown(rows))
