"""In every family, every key of [data] is used, refused or noted. None is accepted and then passed over."""

import dataclasses
import functools
import re

import jax
import pandas as pd
import pytest

from jaxeco.data.source import TABLES, Source
from jaxeco.errors import InputError
from jaxeco.inference import runtime
from jaxeco.protocol.registry import BUILT_IN
from jaxeco.results.storage import fingerprint
from tests.examples import module_of

NONSENSE = pd.DataFrame({"what": ["this", "that"]})
"""A reader that looks at this table must refuse it."""
PROBES = {key: [NONSENSE] for key in TABLES if key != "file"} | {
    "keep": [{"absent": 1}],
    "intervals": ["days", *([2.5] * count for count in range(1, 9))],
    "occasions": [{"rain": list(range(count))} for count in range(2, 9)],
    "seasons": [7, "absent"],
    "species": ["absent"],
    "units": [{"distance": "ft"}, {"effort": "mi"}, {"area": "acre"}, {"absent": "m"}],
    "format": ["live-dead", "live", "counts"],
    "encoding": ["utf-16"],
    "decimal": [","],
    "dates": ["day-first"],
    "missing": [-999, 1],
    "groups": [["first", "second"]],
    "covariates": [["absent"]],
    "occasion_days": [3],
    "incomplete": ["drop"],
}


@functools.cache
def sample(family):
    """A model and the keys of its data, with the table in memory."""
    module = module_of(family)
    if module.enumerated is None:
        model = module.EXAMPLES[0].model
        data = model.simulate(seed=0)
    else:
        model, data = module.enumerated()[:2]
    data = dict(model.data) | (data if isinstance(data, dict) and "file" in data else {"file": data})
    return model, data if data["file"] is not None else dict(model.data)


def outcome(model, data):
    """What a fit would see. Of the facts, which a model may ignore, only the units count: they label results."""
    survey = model.survey(data)
    with runtime.computing():
        leaves = jax.tree.leaves(model.bind(survey))
    said = " ".join([*survey.account.notes, *(caution.message for caution in survey.account.cautions)])
    return fingerprint(dataclasses.replace(survey, facts={}), leaves, survey.facts.get("units")), said


def passed_over(family, key, values, name=None):
    model, data = sample(family)
    plain = outcome(model, data)[0]
    for value in values:
        merged = data.get(key, {}) | value if key in ("columns", "units") else value
        try:
            changed, said = outcome(model, data | {key: merged})
        except InputError:
            continue
        if changed == plain and (name or key) not in said and str(merged) != str(data.get(key)):
            yield f"{key} = {value}"


def test_every_key_has_a_probe():
    assert {"file", "columns", *PROBES} == {each.name for each in dataclasses.fields(Source)}


@pytest.mark.slow
@pytest.mark.parametrize("family", BUILT_IN)
def test_every_key_is_used_refused_or_noted(family):
    assert not [found for key, values in PROBES.items() for found in passed_over(family, key, values)]


@pytest.mark.slow
@pytest.mark.parametrize("family", BUILT_IN)
def test_every_role_is_used_refused_or_noted(family):
    model, data = sample(family)
    with pytest.raises(InputError, match="no role") as refusal:
        model.survey(data | {"columns": {"absent": "absent"}})
    roles = re.search(r"Choose from: (.*?)(?: and \d+ more)?\.$", str(refusal.value))[1].split(", ")
    probes = {role: [{role: "absent"}, {role: ["absent", "missing too"]}] for role in roles}
    assert not [found for role in roles for found in passed_over(family, "columns", probes[role], f"columns.{role}")]
