"""What a user declares: a family with its formulas, options and priors, as a model file does."""

import dataclasses
import os
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple, Self, dataclass_transform

import numpy as np
import pandas as pd
from xarray import Variable

import jaxeco
from jaxeco.data.simulated import settings_for
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError, choices
from jaxeco.protocol.help_text import help_text
from jaxeco.protocol.lending import lend
from jaxeco.protocol.own_code import examined, is_built_in
from jaxeco.protocol.planning import plan_survey
from jaxeco.protocol.ruled_out import refuse_ruled_out
from jaxeco.protocol.study import Study
from jaxeco.terms.derived import parse_derived, resolved
from jaxeco.terms.formulas.parsing import parse_formula
from jaxeco.terms.node import Arrays
from jaxeco.terms.priors.fixed import Fixed
from jaxeco.terms.priors.given import Priors

REGISTRY: dict[str, type["Family"]] = {}
TABLES = ("priors", "data", "design", "truth", "vary", "candidates")
"""The tables that may differ between the model of a fit and the one that it is loaded with."""


def formula(default: str | None = "~ 1") -> Any:
    """Marks a field of a family as a formula, which is checked as soon as it is given."""
    return dataclasses.field(default=default, metadata={"formula": True})


def option(default: Any, *allowed: str, **short: str) -> Any:
    """Marks a field as one of some words, or their `short` forms. Case, hyphens and underscores do not count."""
    return dataclasses.field(default=default, metadata={"allowed": allowed, "short": short})


class Findings(NamedTuple):
    """`sentences` open the report and tell of the quantities in `covers`. `tables`, by title, follow the answer.

    `maps`, by title, have the columns x, y and value.
    """

    sentences: Sequence[str] = ()
    covers: Collection[str] = ()
    tables: Mapping[str, pd.DataFrame] = MappingProxyType({})
    maps: Mapping[str, pd.DataFrame] = MappingProxyType({})


@dataclass_transform(kw_only_default=True, frozen_default=True)
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Family:
    """A model before it has met data. A subclass that sets `name` is registered, and its fields are its settings.

    layout       Families that share a layout can be fitted to each other's simulations.
    design_axes  The keys of [design] that count an axis of the survey, such as {"sites": "site"}.
    design_keys  The other keys that [design] takes.
    example      Settings for the example in `help()`, such as those without which there is no model.
    meanings     Words for its quantities where the usual ones do not fit, in the order of a report's headlines.
    leading      The quantities that open a report, where the usual order does not suit.
    on_request   The names among `predictions` that are given only when they are asked for by name.
    """

    name: ClassVar[str]
    layout: ClassVar[str]
    design_axes: ClassVar[Mapping[str, str]] = {}
    design_keys: ClassVar[tuple[str, ...]] = ()
    example: ClassVar[Mapping[str, Any]] = {}
    meanings: ClassVar[Mapping[str, str]] = {}
    leading: ClassVar[tuple[str, ...]] = ()
    on_request: ClassVar[tuple[str, ...]] = ()
    calls_user_code: ClassVar[bool] = False

    priors: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    data: Any = dataclasses.field(default_factory=dict)
    design: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    truth: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    vary: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    fixed: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    derived: Mapping[str, str] = dataclasses.field(default_factory=dict)
    candidates: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    # What each family supplies

    def read(self, source: Source) -> Survey:
        """Read and check a user's data."""
        raise NotImplementedError

    def plan(self, design: Mapping[str, Any]) -> Survey:
        """A survey with nothing observed yet, from [design]. The keys of `design_axes` are there, and whole."""
        raise NotImplementedError

    def study(self, survey: Survey, priors: Priors) -> Study:
        """Bind the formulas and priors to a survey, on the host and without looking at the response."""
        raise NotImplementedError

    def as_table(self, survey: Survey, simulated: Arrays) -> pd.DataFrame:
        """Simulated data as a table that `read` takes."""
        raise NotImplementedError

    def validate(self) -> None:
        """Refuse options that are out of range or do not go together."""

    def tables(self, survey: Survey) -> dict[str, pd.DataFrame]:
        """Tables of the data for the report, by title."""
        return {}

    def plan_beside(self, design: Mapping[str, Any], real: Survey) -> Survey:
        """As `plan`, with what `design` leaves out taken from a real survey."""
        return lend(_labelled(self.plan(design)), real)

    def predictions(
        self, study: Any, survey: Survey, draws: Mapping[str, np.ndarray], new: Table, seed: int
    ) -> Mapping[str, tuple[pd.DataFrame, Any]]:
        """Quantities beyond a plain formula's, by name: a frame of labels, and values [draw, row]."""
        return {}

    def with_label_roles(self, new: Table, survey: Survey, used: Collection[str]) -> Table:
        """A table to predict at, with a role for each of the `used` names that it holds under another heading."""
        return new

    def detection_curve(self, study: Any, survey: Survey, draws: Mapping[str, np.ndarray]) -> dict[str, Any] | None:
        """A histogram (`edges`, `heights`) and `curves` [draw, point] at `distances`, on one scale with a `label`."""
        return None

    def findings(self, study: Any, survey: Survey, draws: Mapping[str, np.ndarray], summary: pd.DataFrame) -> Findings:
        """What a report of this family opens with. `draws` are flat, or one row at a maximum."""
        return Findings()

    @classmethod
    def unit_notes(cls, survey: Survey, quantities: Collection[str]) -> list[str]:
        """Sentences that give the units of these quantities, such as the area that density is for."""
        return []

    def widened(self, study: Any, draws: Mapping[str, np.ndarray]) -> Self | None:
        """A model whose bound on a latent count is higher, if these draws [draw, ...] reach the present one."""
        return None

    @property
    def has_predictions(self) -> bool:
        return type(self).predictions is not Family.predictions

    # Declaring a model

    def __init_subclass__(cls) -> None:
        own = cls.__doc__
        dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)(cls)
        if "name" in vars(cls):
            REGISTRY[cls.name] = cls
            cls.__doc__ = help_text(cls, own, Family.__dataclass_fields__, is_built_in(cls))

    def __new__(cls, /, *_: Any, **settings: Any) -> Self:
        known = [field.name for field in dataclasses.fields(cls)]
        for key in settings.keys() - set(known):
            raise InputError(f"The {cls.name} family has no setting {key!r}. {choices(key, known)}")
        return super().__new__(cls)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if value is None and field.default_factory is dict:
                object.__setattr__(self, field.name, {})
            elif field.name == "data" and not isinstance(value, Mapping):
                object.__setattr__(self, "data", {"file": value})
            elif field.default_factory is dict and not isinstance(value, Mapping):
                raise InputError(f"{field.name} must be a table of keys and values, as [{field.name}] starts one.")
            elif isinstance(field.default, bool) and not isinstance(value, bool):
                raise InputError(f"{field.name} must be true or false, not {value!r}.")
            elif value is None and field.default is None:
                continue
            elif field.metadata.get("formula"):
                parse_formula(value, field.name)
            elif allowed := field.metadata.get("allowed"):
                word = str(value).strip().casefold().replace("_", "-").replace(" ", "-")
                if (word := field.metadata["short"].get(word, word)) not in allowed:
                    raise InputError(f"{field.name} cannot be {value!r}. {choices(value, allowed)}")
                object.__setattr__(self, field.name, word)
        Priors(self.priors, self.declared("fixed"))
        parse_derived(self.declared("derived"))
        Source.from_settings(self.data)
        self.validate()

    def __repr__(self) -> str:
        given = (f"{key}={value!r}" for key, value in self.settings().items() if key != "family")
        return f"{type(self).__name__}({', '.join(given)})"

    def declared(self, table: str) -> Mapping[str, Any]:
        """[fixed], [derived] or [candidates]. It is empty in a user's family that has its own setting of that name."""
        is_ours = self.__dataclass_fields__[table] is Family.__dataclass_fields__[table]
        return getattr(self, table) if is_ours else {}

    def replace(self, **changes: Any) -> Self:
        """A copy with some settings changed."""
        return dataclasses.replace(self, **changes)

    def settings(self) -> dict[str, Any]:
        """The model as the keys of a model file. Data that are held in memory are left out."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        values["priors"] = Priors(self.priors).texts()
        values["data"] = Source.from_settings(self.data).settings()
        ordered = sorted(values, key=lambda key: key in (*TABLES, "fixed", "derived"))
        kept = {key: _as_json(values[key]) for key in ordered if values[key] is not None}
        return {"family": self.name} | {key: value for key, value in kept.items() if value != {}}

    # Meeting data

    def survey(self, data: Any = None) -> Survey:
        """The survey in `data`: a path, a DataFrame, an array or the keys of [data]. Without it, the model's own."""
        if isinstance(data, Survey):
            return data
        settings = settings_for(self.data, data)
        if settings.get("file") is None:
            raise InputError("There are no data. Give a file, or name one in the model as file under [data].")
        return _labelled(self.read(Source.from_settings(settings)))

    def survey_to_simulate(self, given: Any = None, changes: Mapping[str, Any] | None = None) -> Survey:
        """The survey of an experiment. `given` is data or keys of [design], and `changes` are more of those keys."""
        is_design = isinstance(given, Mapping) and "file" not in given
        design = {**self.design, **(given if is_design else {}), **(changes or {})}
        has_data = (given is not None and not is_design) or self.data.get("file") is not None
        if not (design or has_data):
            keys = ", ".join([*self.design_axes, *self.design_keys])
            raise InputError(f"There is no survey to simulate. Give [data] with a file, or [design] with {keys}.")
        real = self.survey(None if is_design else given) if has_data else None
        if real is not None and not design:
            return real
        return self._planned(design, real)

    def _planned(self, design: Mapping[str, Any], real: Survey | None) -> Survey:
        def plan(full: Mapping[str, Any]) -> Survey:
            return _labelled(self.plan(full)) if real is None else self.plan_beside(full, real)

        return plan_survey(plan, design, real, self.design_axes, self.design_keys)

    @property
    def design_names(self) -> list[str]:
        """The keys of [vary] that change the design, and not the truth."""
        return [*self.design_axes, *self.design_keys, "covariates"]

    def bind(self, survey: Survey) -> Study:
        priors = Priors(self.priors, self.declared("fixed"))
        study = self.study(survey, priors)
        priors.fixed.refuse_unused([*study.parameters, *study.reports, *study.predictors])
        priors.refuse_unused()
        is_ours = is_built_in(type(self)) and is_built_in(type(study)) and not self.calls_user_code
        study = study if is_ours else examined(study)
        expressions, labels = resolved(parse_derived(self.declared("derived")), study.parameters | study.reports)
        return study.replace(expressions=expressions, reports=study.reports | labels) if expressions else study

    def bind_to_fit(self, survey: Survey) -> Study:
        """As `bind`, for real data, which are refused if the priors or the fixed values rule them out."""
        study = self.bind(survey)
        study.refuse_impossible(survey.name)
        refuse_ruled_out(study, survey, Fixed(self.declared("fixed")))
        return study

    def numpyro_model(self, data: Any = None) -> Callable[..., Any]:
        """The model on these data as a plain NumPyro model, for NumPyro's own MCMC."""
        return self.bind_to_fit(self.survey(data)).numpyro_model()

    # These two are the package's verbs under another spelling; the layers above do the work.

    def fit(self, data: Any = None, **options: Any) -> Any:
        """The same as `jaxeco.fit(model, data, ...)`."""
        return jaxeco.fit(self, data, **options)

    def simulate(self, data: Any = None, **options: Any) -> pd.DataFrame:
        """The same as `jaxeco.simulate(model, data, ...)`."""
        return jaxeco.simulate(self, data, **options)


def with_observed(survey: Survey, simulated: Arrays) -> Survey:
    """The survey with simulated arrays in the place of its own, of the same shapes."""
    observed = {
        name: Variable(old.dims, np.asarray(simulated.get(name, old.values), old.dtype))
        for name, old in survey.observed.items()
    }
    return dataclasses.replace(survey, observed=observed)


def _labelled(survey: Survey) -> Survey:
    """A user's family may label an axis with a range or an array. Labels are stored, and matched, as text."""
    return dataclasses.replace(survey, coords={axis: [*map(str, labels)] for axis, labels in survey.coords.items()})


def _as_json(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_as_json(item) for item in value]
    if isinstance(value, os.PathLike):
        return str(Path(value))
    if hasattr(value, "tolist"):
        return value.tolist()
    return value if isinstance(value, str | int | float | None) else str(value)
