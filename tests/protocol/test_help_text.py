import dataclasses
import re

import pytest

import jaxeco
from jaxeco.protocol.registry import BUILT_IN, family_named


@pytest.mark.parametrize("name", BUILT_IN)
def test_help_names_every_setting_and_its_example_makes_the_model(name):
    family = family_named(name)
    for field in dataclasses.fields(family):
        assert re.search(rf"^    {field.name} ", family.__doc__, re.MULTILINE), field.name
        assert all(f'"{word}"' in family.__doc__ for word in field.metadata.get("allowed", ()))
    example = re.search(r"model = (.*)", family.__doc__)[1]
    assert isinstance(eval(example, {"jaxeco": jaxeco}), family)
