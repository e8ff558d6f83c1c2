"""Calibrate every family and option in tests/examples, a wrong model beside each family, and its slips.

The right models share one false-alarm rate equally, and a surprise gives the exit code 1. The run resumes; delete its
folder after changing the code.
"""

import re
import sys
import warnings

import jax
import numpy as np
import slips
from measuring import ROOT, arguments, markdown, once

import jaxeco as je
from jaxeco.experiments.calibration import judge
from jaxeco.protocol.registry import BUILT_IN

FAMILIES = (*BUILT_IN, "latent_multinomial", "terms")
SEED = 20261221
FALSE_ALARM = 0.01
PLANTED_DATASETS = 200
EXACT_RUNS = 3000


def row(name: str, result: je.Calibration) -> dict[str, object]:
    run, worst = result.run, result.table.loc[result.table["p_value"].idxmin()]
    return {
        "Model": name,
        "Data sets": run["datasets"],
        "Quantities": len(result.table),
        "Smallest p": float(worst["p_value"]),
        "Verdict": "calibrated" if result.calibrated else f"fails: {worst['name']} {worst['diagnosis']}",
        "Rerun": run["rerun"],
        "Still poor": run["failed"],
        **({"Too coarse": "warned"} if any(each.code == "single_precision" for each in result.warnings) else {}),
    }


def false_alarms() -> int:
    """How often `calibrate`'s verdict rejects an exact posterior, at its default rate and size."""
    from tests.experiments.test_uniformity import exact_ranks

    generator, keys = np.random.default_rng(SEED), jax.random.split(jax.random.key(SEED), EXACT_RUNS)
    return sum(
        not judge(["p", "count", "constant"], exact_ranks(generator, key, 1000), 0.01)["calibrated"].all()
        for key in keys
    )


def main() -> None:
    sys.path.insert(0, str(ROOT))
    from tests.examples import all_examples, module_of

    parser = arguments(__doc__, "campaign")
    parser.add_argument("families", nargs="*", default=FAMILIES)
    parser.add_argument("--strategy", default="auto")
    parser.add_argument("--precision", default="double")
    parser.add_argument("--first", type=int, metavar="DATASETS", help="only each family's first example, on so many")
    parser.add_argument("--match", default="", help="only the examples whose names hold this pattern")
    options = parser.parse_args()
    warnings.simplefilter("ignore", je.InferenceWarning)
    common = {"seed": SEED, "false_alarm": FALSE_ALARM / len(all_examples(FAMILIES)), "report": False, "quiet": True}
    common |= {"strategy": options.strategy, "precision": options.precision}
    rows, surprises = [], 0
    for family in options.families:
        runs = [(name, each.model, None, each.datasets) for name, each in all_examples([family]).items()]
        runs.append((f"{family}, planted error", *module_of(family).PLANTED, min(PLANTED_DATASETS, runs[0][-1])))
        runs = [(*runs[0][:-1], options.first)] if options.first else runs
        for name, model, wrong, datasets in (run for run in runs if re.search(options.match, run[0])):
            result = je.calibrate(
                model, fit_with=wrong, datasets=datasets, out=options.out / name.replace(", ", "-"), **common
            )
            surprises += result.calibrated != (wrong is None)
            rows.append(row(name, result))
            print(*rows[-1].values(), file=sys.stderr, flush=True)
    print(markdown(rows))
    if (options.strategy, options.precision) == ("auto", "double") and not (options.first or options.match):
        surprises += slips.report(options.families, options.out / "slips")
        wrong = once(options.out, "exact", false_alarms)
        print(f"Exact posteriors were declared wrong in {wrong} of {EXACT_RUNS} runs.")
    sys.exit(bool(surprises))


if __name__ == "__main__":
    main()
