"""What `help()` says of a family, made from its fields so that it cannot fall out of date."""

import dataclasses
import inspect
import json
from collections.abc import Collection
from typing import Any

_TABLES = """Tables, which every family takes
    data        A path, a DataFrame, or the keys of [data]
    priors      By the names of the summary: {"p": "Beta(2, 2)"}
    fixed       Known values: {"p[time=3]": 0}
    derived     Functions of the summary's rows: {"odds": "p / (1 - p)"}
    candidates  Lists of formulas or options, for jaxeco.compare
    design      A survey to simulate, with the keys DESIGN
    truth       The values to simulate from
    vary        Lists of designs or truths, for jaxeco.coverage"""


def help_text(family: Any, own: str | None, shared: Collection[str], is_built_in: bool) -> str:
    """`own` is the class's docstring, and `shared` names the fields that every family has."""
    fields = [field for field in dataclasses.fields(family) if field.name not in shared and field.name[0] != "_"]
    formulas = [field for field in fields if field.metadata.get("formula") or str(field.default).startswith("~")]
    options = [field for field in fields if field not in formulas]
    width = max((len(field.name) for field in fields), default=0)
    parts = [inspect.cleandoc(own or f"The {family.name} family.")]
    for title, listed in (("Formulas", formulas), ("Options", options)):
        lines = [f"    {field.name:{width}} = {_default(field)}{_remark(family, field)}" for field in listed]
        parts += ["\n".join([f"{title}, with their defaults", *lines])] * bool(lines)
    parts.append(_TABLES.replace("DESIGN", ", ".join([*family.design_axes, *family.design_keys, "covariates"])))
    if not family.calls_user_code:
        settings = {field.name: field.default for field in formulas if field.default is not None} | dict(family.example)
        given = ", ".join(f"{name}={_spelt(value)}" for name, value in settings.items())
        parts.append(
            f"Example\n    model = {'jaxeco.' * is_built_in}{family.__name__}({given})\n"
            f'    fit = model.fit("survey.csv")\n    print(fit.summary())\n    fit.save("{family.name}-fit")'
        )
    if is_built_in and not family.calls_user_code:
        parts.append(f'In a model file it is family = "{family.name}". Its page is docs/families/{family.name}.md.')
    return "\n\n".join(parts)


def _default(field: dataclasses.Field[Any]) -> str:
    value = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
    return "(required)" if value is dataclasses.MISSING else _spelt(value)


def _spelt(value: Any) -> str:
    return json.dumps(value) if isinstance(value, str) else repr(value)


def _remark(family: Any, field: dataclasses.Field[Any]) -> str:
    if allowed := field.metadata.get("allowed"):
        return f"    one of {', '.join(map(json.dumps, allowed))}"
    return f"    {family.meanings[field.name]}" if field.name in family.meanings else ""
