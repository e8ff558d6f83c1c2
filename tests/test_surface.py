"""The public surface only grows. tests/surface.txt lists it; `python -m tests.test_surface` adds what is new."""

import ast
import dataclasses
import inspect
from pathlib import Path

import numpy as np
import typer

import jaxeco as je
from jaxeco.checks.averaging import Average
from jaxeco.cli.commands import app
from jaxeco.data.source import Source
from jaxeco.data.tables.table import Table
from jaxeco.experiments.calibration import judge
from jaxeco.experiments.coverage import _performance
from jaxeco.experiments.engine import Options
from jaxeco.fitting.fit import Check
from jaxeco.fitting.sensitivity import Sensitivity
from jaxeco.protocol.family import Family
from jaxeco.results.summary import COLUMNS

PINNED = Path(__file__).with_name("surface.txt")
MEMBERS = {
    je.Fit: "model warnings summary states state_draws pointwise predict check tables save estimates coverage to_arviz",
    je.ModelSet: "table best warnings summary estimates predict save",
    je.Calibration: "warnings calibrated ranks save",
    je.Coverage: "warnings save",
    Check: "verdict",
    Sensitivity: "table warnings save",
    Average: "summary",
    Table: "name columns column covariate others counts",
    je.Misidentification: "latent_frequencies",
    Family: "fit simulate replace numpyro_model read plan study as_table validate tables "
    "name layout design_axes design_keys",
    je.toolkit.Study: "log_likelihood simulate reduce latents derived pointwise tallies estimates gibbs_blocks "
    "first_hidden sweep refuse_impossible observed reports",
    je.toolkit.Parameter: "of shares",
    je.toolkit.PopulationSize: "of log_marginal draw_given refuse_impossible",
    je.toolkit.Grid: "over with_axis where",
    je.toolkit.Survey: "size arrays layout name coords observed covariates facts",
    je.toolkit.Predictor: "of linear __call__",
}


def arguments(owner, function):
    """A line for each argument, with its place if it can be given by place, and its default."""
    yield owner
    for place, one in enumerate(inspect.signature(function).parameters.values()):
        if one.name != "self" and function is not je.toolkit.static:
            default = f" = {one.default!r}" if isinstance(one.default, str | int | float | None) else ""
            is_by_name = one.kind in (one.KEYWORD_ONLY, one.VAR_KEYWORD)
            yield f"{owner}: {'' if is_by_name else f'{place} '}{one.name}{default}"


def warning_codes():
    """The first item of each `Caution`, and of each pair in a family's `cautions`."""
    for path in Path(je.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            pairs = []
            if isinstance(node, ast.Call) and (
                getattr(node.func, "id", None) == "Caution" or getattr(node.func, "attr", None) == "warn"
            ):
                pairs = [node.args]
            elif isinstance(node, ast.FunctionDef) and node.name.endswith("cautions"):
                pairs = [one.elts for one in ast.walk(node) if isinstance(one, ast.Tuple)]
            firsts = (pair[0] for pair in pairs if len(pair) == 2 and isinstance(pair[0], ast.Constant))
            yield from (first.value for first in firsts if isinstance(first.value, str) and first.value.isidentifier())


def columns():
    ones = np.ones((2, 1))
    records = dict.fromkeys(("truth", "mean", "low", "high", "failed", "wald_mean", "wald_se", "wald_boundary"), ones)
    yield from (f"summary.csv: {name}" for name in COLUMNS)
    yield from (f"calibration.csv: {name}" for name in judge(["p"], ones.astype(int), 0.01))
    yield from (f"coverage.csv: {name}" for name in _performance(records, ones[0], 0.95))


def surface():
    for module in (je, je.plots, je.toolkit):
        for name in module.__all__:
            value, title = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isfunction(value):
                yield from arguments(title, value)
            elif inspect.isclass(value) and issubclass(value, Family):
                yield from arguments(title, value.__init__)
                yield from (f"{title}: design {key}" for key in (*value.design_axes, *value.design_keys))
                for field in dataclasses.fields(value):
                    yield from (f"{title}: {field.name} may be {word}" for word in field.metadata.get("allowed", ()))
            else:
                yield title
    for kind, names in MEMBERS.items():
        for name in names.split():
            is_declared = name in inspect.get_annotations(kind)
            member, title = None if is_declared else getattr(kind, name), f"{kind.__name__}.{name}"
            yield from arguments(title, member) if callable(member) else [title]
    for kind in (je.Calibration, je.Coverage, Check, Average):
        yield from (f"{kind.__name__}.{field.name}" for field in dataclasses.fields(kind) if field.name[0] != "_")
    yield from (f"Fit.{name}" for name in vars(je.Fit(None, {}, None)) if name[0] != "_")
    yield from (f"Sensitivity.{name}" for name in inspect.signature(Sensitivity).parameters if name == "fits")
    yield from arguments("Survey", je.toolkit.Survey)
    yield from arguments("Quantity", je.toolkit.Quantity)
    yield from arguments("Family.predictions", je.Harvest.predictions)
    yield from (f"warning {code}" for code in warning_codes())
    yield from columns()
    yield from arguments("experiment options", Options)
    yield from (f"[data] {field.name}" for field in dataclasses.fields(Source))
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"jaxeco {name} {flag}" for one in command.params for flag in (*one.opts, *one.secondary_opts))


def test_nothing_that_was_released_is_gone():
    assert set(PINNED.read_text().splitlines()) - set(surface()) == set()


def test_what_is_new_is_pinned():
    assert set(surface()) - set(PINNED.read_text().splitlines()) == set()


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in sorted({*PINNED.read_text().splitlines(), *surface()})))
