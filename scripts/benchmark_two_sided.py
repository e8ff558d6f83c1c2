"""How the cost of a two_sided fit grows with its data: the shipped model's design, with more and more animals."""

import argparse
import warnings

from measuring import ROOT, markdown

import jaxeco as je

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("times", nargs="*", type=int, default=[1, 10, 30], help="multiples of the model's N")
    model, rows = je.read_model(ROOT / "models/two_sided.toml"), []
    warnings.simplefilter("ignore", je.InferenceWarning)
    for times in parser.parse_args().times:
        size = times * model.truth["N"]
        priors = {**model.priors, "N": f"DiscreteUniform(0, {3 * size})"}
        larger = model.replace(truth={**model.truth, "N": size}, priors=priors, data={})
        fit = larger.fit(records := larger.simulate(), quiet=True)
        ess, run = fit.summary()["ess_bulk"], fit.run
        rows.append(
            {"Records": len(records), "CPU seconds of sampling": run["cpu_seconds"]["sample"], "Runs": run["attempts"]}
            | {"ESS of N": ess["N"], "Smallest ESS": ess.min(), "Of": ess.idxmin()}
        )
    print(markdown(rows))
