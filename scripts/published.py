"""The examples of Link and Barker (2010) and the Chiba boar: published estimates beside jaxeco's. The run resumes."""

from functools import partial

from measuring import arguments, markdown, once, run_jaxeco

EXAMPLES = (
    ("toads", "psi", "0.352, maximum likelihood"),
    ("toads", "occupied", "10, 11 and 12 with probability 0.671, 0.252 and 0.052"),
    ("stakes", "N_covered", "150 were placed; 99.5% quantile at most 167"),
    ("hare_mt", "N", "75.1 (SE 3.4), log-linear"),
    ("hare_quasi_symmetry", "N", "90.5 (SE 11.7), log-linear"),
    ("hare_mh", "N", "figures only"),
    ("hare_mh_wide", "N", "figures only"),
    ("deer_mice", "N", "mode 39, interval [38, 43]"),
    ("moths", "N_super", "figures only"),
    ("boar", "N_total[2008]", "none seen"),
)

if __name__ == "__main__":
    options = arguments(__doc__, "published").parse_args()
    rows = []
    for case, name, published in EXAMPLES:
        fit = partial(run_jaxeco, "fit", options.shared / "cases" / f"{case}.toml", "--draws", 2500, "--no-report")
        ours = once(options.out, case, fit)["summary"][name]
        interval = (
            f"[{ours['hdi_low']:.6g}, {ours['hdi_high']:.6g}]"
            if ours["mode"] >= 0
            else f"[{ours['hdi_low']:.2g}, {ours['hdi_high']:.2g}]"
        )
        rows.append(
            {"Example": case, "Quantity": name, "Published": published, "Mean": ours["mean"], "SD": ours["sd"]}
            | {"Mode": float(ours["mode"]), "95% HDI": interval}
        )
    print(markdown(rows))
