"""Slips of one line, which scripts/slips.py plants in a copy of the package for calibration to find.

Each is (the right text, the wrong text), and the name of an example if it is not the first. The right text occurs once
under the folder of the family's group, or else once in the package. A family may also give SLIPS in its own
module.
"""

from pathlib import Path

import jaxeco
from jaxeco.protocol.registry import BUILT_IN, family_named
from tests.examples import module_of

PACKAGE = Path(jaxeco.__file__).parent
SLIPS = {
    "closed": {
        "a missing constant in the sum over N": (
            '-(seen + (self.kind != "Reciprocal")) * log_seen',
            "-seen * log_seen",
            "few-seen",
        ),
    },
    "loglinear": {
        "N drawn for one case too few": (
            'draw_given(key, data["seen"], self._log_seen(params))',
            'draw_given(key, data["seen"] - 1, self._log_seen(params))',
        )
    },
    "misidentification": {"one trial too many": ('counts["N"] - captured]', 'counts["N"] - captured + 1]')},
    "two_sided": {
        "a lost Jacobian in the move of N": ("luck[2], log_factor)}, log_factor", "luck[2], log_factor)}, 0.0")
    },
    "cjs": {
        "a lost Jacobian on the last ridge": (
            "self.ridges else (params, 0)\n        return params, log_prior + change",
            "self.ridges else (params, 0)\n        return params, log_prior",
        ),
        "an occasion off by one in the latents": ("jnp.where(start >= last, alive", "jnp.where(start > last, alive"),
        "no response on the first occasion after release": (
            "phi.yes * p.no[:, CAUGHT]",
            "phi.yes * p.no[:, MISSED]",
            "trap-dependence",
        ),
        "the classes' shares left out": ("logs.items()), log_shares)", "logs.items()), 0 * log_shares)", "mixture"),
        "the quadrature's weights left out": (
            "logs.items()), log_shares)",
            "logs.items()), 0 * log_shares)",
            "logit-normal-gaps-losses",
        ),
        "the beta's two shapes swapped": (
            "sigmoid(logit), hits) + log_rising(theta * sigmoid(-logit), misses)",
            "sigmoid(-logit), hits) + log_rising(theta * sigmoid(logit), misses)",
            "beta-gaps-losses",
        ),
    },
    "recovery": {"the year of death survived too": ('data["died"] * log_f', 'data["died"] * (log_f + log_s)')},
    "jolly_seber": {"a lost term of a Jacobian": ("- jnp.sum(whole.log_yes)", "- 0", "classical")},
    "occupancy": {
        "blank sites drawn without their visits": (
            "sigmoid(self._log_odds(params)[2])",
            "sigmoid(self._log_odds(params)[0])",
        ),
        "an empty site's blanks left out": (
            'false_positive.linear(params), data["hit"], data["miss"])',
            'false_positive.linear(params), data["hit"], 0 * data["miss"])',
            "false-positives",
        ),
        "a certain record at an empty site": ('unless(data["two"].any(0), empty)', "empty", "certain-records"),
        "the larger of two chances for their sum": (
            "jnp.logaddexp(held, bare)",
            "jnp.maximum(held, bare)",
            "availability",
        ),
    },
    "dynamic_occupancy": {
        "transitions in reverse order in the latents": (
            "sample_backward(past_key, filtered, transitions)",
            "sample_backward(past_key, filtered, transitions[::-1])",
        )
    },
    "community": {"a lost Jacobian in the species' coefficients": (" + jnp.log(width).sum()", "")},
    "cooccurrence": {
        "a detection allowed where the species is absent": ("found_yet_absent > 0,", "found_yet_absent > 1,"),
    },
    "distance": {
        "N drawn for one object too many": (
            'draw_given(total_key, data["seen"],',
            'draw_given(total_key, data["seen"] + 1,',
        )
    },
    "terms": {
        "the spatial weights' prior at half its strength": (
            "self.frequencies.shape)}, normal_log_density(free)",
            "self.frequencies.shape)}, normal_log_density(free) / 2",
            "spatial",
        )
    },
    "harvest": {
        "removals a year late": ('Evidence(data["removed"].T,', 'Evidence(jnp.roll(data["removed"].T, 1, 0),'),
    },
}


def slips_of(family):
    return SLIPS.get(family, {}) | getattr(module_of(family), "SLIPS", {})


def home_of(family, text):
    """The one file that holds the text, from the package's folder, or None if the code has moved on."""
    group = PACKAGE.joinpath(*family_named(family).__module__.split(".")[1:3] if family in BUILT_IN else [])
    for folder in (group, PACKAGE):
        found = [path for path in folder.rglob("*.py") for _ in range(path.read_text("utf-8").count(text))]
        if found:
            return found[0].relative_to(PACKAGE) if len(found) == 1 else None
    return None
