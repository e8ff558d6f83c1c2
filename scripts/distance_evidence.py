"""The coverage of density on simulated lines whose counts vary more than Poisson counts do. The run resumes."""

import warnings

from measuring import arguments, markdown

import jaxeco as je

SEED, DATASETS = 20261224, 300
LINES = je.Distance(truncation=100, data={"units": {"distance": "m", "effort": "km", "area": "km2"}})
UNEVEN = LINES.replace(distribution="negative-binomial")
FITTED = {
    "Poisson": LINES.replace(truth={"density": 1}),
    "negative binomial": UNEVEN,
    "(1 | transect)": LINES.replace(density="~ (1 | transect)"),
}
COLUMNS = ["concentration", "bias", "coverage", "coverage_se", "width", "failed"]

if __name__ == "__main__":
    out = arguments(__doc__, "distance").parse_args().out
    warnings.simplefilter("ignore", je.InferenceWarning)
    # Five objects are seen on the mean line, so the counts have 2 and 8 times the Poisson's variance.
    source = UNEVEN.replace(
        design={"transects": 20, "effort": [4, 5, 6]},
        truth={"density": 10, "sigma": 40},
        vary={"concentration": [5, 0.7]},
    )
    for at, (name, model) in enumerate(FITTED.items()):
        result = je.coverage(source, fit_with=model, datasets=DATASETS, seed=SEED, out=out / str(at), quiet=True)
        rows = result.table[result.table["name"] == "density"]
        print(f"{name}\n\n{markdown(rows[[each for each in COLUMNS if each in rows]].to_dict('records'))}", flush=True)
