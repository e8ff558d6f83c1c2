"""A user's own NumPyro model as a family, so that it can be fitted, calibrated and put through coverage experiments."""

import hashlib
import inspect
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import field
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpyro import handlers
from numpyro.distributions import Unit, biject_to
from numpyro.primitives import Messenger
from xarray import Variable

from jaxeco.data.survey import Survey
from jaxeco.errors import InputError, choices
from jaxeco.protocol.family import Family
from jaxeco.protocol.study import Study
from jaxeco.terms.blocks import Block
from jaxeco.terms.labels import Quantity
from jaxeco.terms.node import Arrays, Node, static
from jaxeco.terms.priors.given import Priors
from jaxeco.terms.priors.text import as_prior

_tracing = threading.RLock()
"""NumPyro keeps one stack of handlers for all threads."""


class NumPyroModel(Family):
    """`function(**arguments)` is a plain NumPyro model with continuous parameters.

    `observed` names the sample sites that are data. An argument of the same name receives them, and None when they
    are to be simulated. Data, a design and [vary] are all further arguments. Deterministic sites are reported too.
    """

    name = "numpyro"
    layout = "numpyro sites"
    calls_user_code = True

    function: Callable[..., Any] | None = None
    observed: Sequence[str] = ("y",)
    arguments: Mapping[str, Any] = field(default_factory=dict)

    def validate(self) -> None:
        if not callable(self.function):
            raise InputError(
                "function must be a NumPyro model, which only Python can give: NumPyroModel(function=model)."
            )
        if self.priors:
            raise InputError(
                "A NumPyro model takes no priors: they are the distributions in its function. Change them there, or "
                "pass their settings in `arguments`."
            )
        object.__setattr__(
            self, "observed", (self.observed,) if isinstance(self.observed, str) else tuple(self.observed)
        )

    def settings(self) -> dict[str, Any]:
        function: Any = self.function
        try:
            source = inspect.getsource(function)
        except (OSError, TypeError):
            source = ""
        named = (
            f"{getattr(function, '__qualname__', 'model')} (source {hashlib.sha256(source.encode()).hexdigest()[:8]})"
        )
        return {key: value for key, value in super().settings().items() if key != "arguments"} | {"function": named}

    @property
    def design_names(self) -> list[str]:
        return list(inspect.signature(self.function).parameters)  # type: ignore[arg-type]

    def survey(self, data: Any = None) -> Survey:
        survey = self.survey_to_simulate(data)
        for name in set(self.observed) - survey.observed.keys():
            raise InputError(
                f"There are no data for the site {name}. Give them by name, as in fit({{{name!r}: values}})."
            )
        return survey

    def survey_to_simulate(self, given: Any = None, changes: Mapping[str, Any] | None = None) -> Survey:
        if not isinstance(given, Mapping | pd.DataFrame | None):
            raise InputError("A NumPyro model takes its data as a dictionary of arguments, or a DataFrame of them.")
        if isinstance(given, pd.DataFrame):
            given = {name: given[name] for name in given if name in self.observed or name in self.design_names}
        arguments = {**self.arguments, **self.design, **(given or {}), **(changes or {})}
        arrays = {
            name: Variable([f"{name}_{axis}" for axis in range(np.ndim(value))], np.asarray(value))
            for name, value in arguments.items()
            if value is not None and (np.ndim(value) or name in self.observed)
        }
        observed = {name: arrays.pop(name) for name in self.observed if name in arrays}
        fixed = {name: value for name, value in arguments.items() if name not in arrays and name not in self.observed}
        return Survey(self.layout, "the model's arguments", {}, observed, arrays, fixed)

    def as_table(self, survey: Survey, simulated: Arrays) -> pd.DataFrame:
        columns = {name: np.ravel(values) for name, values in simulated.items()}
        lengths = {len(column) for column in columns.values()}
        aligned = {
            name: values.values
            for name, values in survey.covariates.items()
            if {values.shape} == {(n,) for n in lengths}
        }
        return pd.DataFrame({name: pd.Series(values) for name, values in (aligned | columns).items()})

    def study(self, survey: Survey, priors: Priors) -> Study:
        assert self.function is not None
        call = Call(
            function=self.function,
            arrays={name: variable.values for name, variable in survey.covariates.items()},
            fixed=tuple(survey.facts.items()),
            responses=tuple(self.observed),
            takes=tuple(name for name in self.observed if name in self.design_names),
        )
        try:
            sites = call.trace({}, handlers.seed(rng_seed=0))
        except (TypeError, ValueError) as error:
            raise InputError(f"The model cannot be called with these arguments: {error}. Mend `arguments`.") from error
        samples = {name: site for name, site in sites.items() if site["type"] == "sample"}
        for name in set(self.observed) - samples.keys():
            raise InputError(f"The model has no sample site {name!r} to observe. {choices(name, samples)}")
        for name, given in survey.observed.items():
            _refuse_other_shape(name, given.shape, jnp.shape(samples[name]["value"]))
        latent = {name: site for name, site in samples.items() if name not in self.observed}
        for name, site in latent.items():
            if isinstance(site["fn"], Unit) or site["is_observed"]:
                raise InputError(
                    f"The site {name} cannot be simulated. Make it a distribution, and list it in `observed`."
                )
            if site["fn"].support.is_discrete:
                raise InputError(
                    f"The site {name} is a discrete latent, which NUTS cannot sample. Sum it out in a mixture."
                )
        shapes = tuple(
            (name, biject_to(site["fn"].support).inverse_shape(jnp.shape(site["value"])))
            for name, site in latent.items()
        )
        derived = {name: _labels(name, site) for name, site in sites.items() if site["type"] == "deterministic"}
        block = Sites(
            name="sites",
            reports={name: _labels(name, site) for name, site in latent.items()},
            priors={
                name: _describe(site["fn"], is_first=index == 0) for index, (name, site) in enumerate(latent.items())
            },
            call=call,
            free_shapes=shapes,
        )
        return NumPyroStudy(sites=block, observed=survey.arrays(), reports=derived)


def _refuse_other_shape(name: str, given: tuple[int, ...], drawn: tuple[int, ...]) -> None:
    """A distribution may be broadcast over its data, but data that are broadcast would be counted many times."""
    if len(drawn) > len(given) or any(
        own not in (1, size) for own, size in zip(drawn[::-1], given[::-1], strict=False)
    ):
        raise InputError(
            f"The data for {name} have the shape {given}, but the model draws it in the shape {drawn}. "
            "Mend the data, or the arguments that set its size."
        )


def _labels(name: str, site: Mapping[str, Any]) -> Quantity:
    return Quantity(
        {f"{name}_{axis}": [*map(str, range(length))] for axis, length in enumerate(jnp.shape(site["value"]))}
    )


def _describe(distribution: Any, is_first: bool) -> str:
    """Arguments may depend on earlier sites, so only the first site's are known to be fixed."""
    try:
        prior = as_prior(distribution, "")
    except InputError:
        return f"{type(distribution).__name__}, as in the model's code"
    return str(prior) if is_first else f"{prior.name}, as in the model's code"


class Call(Node):
    function: Callable[..., Any] = static()
    arrays: Arrays
    fixed: tuple[tuple[str, Any], ...] = static()
    responses: tuple[str, ...] = static()
    takes: tuple[str, ...] = static()

    def trace(self, values: Arrays, *wrappers: Messenger) -> dict[str, Any]:
        """Run the model with the sites in `values` fixed, inside `wrappers`, the first innermost."""
        model = handlers.condition(self.function, values)
        for wrapper in wrappers:
            model = _within(wrapper, model)
        responses = {name: values.get(name) for name in self.takes}
        with _tracing:
            return handlers.trace(model).get_trace(**self.arrays, **dict(self.fixed), **responses)


def _within(wrapper: Messenger, model: Callable[..., Any]) -> Callable[..., Any]:
    def wrapped(**arguments: Any) -> Any:
        with wrapper:
            return model(**arguments)

    return wrapped


class _FixTruth(Messenger):
    """Replaces a site's draw before any later site can depend on it. A trace would record the draw, not `values`."""

    def __init__(self, truth: Arrays) -> None:
        super().__init__()
        self.truth = truth
        self.values: Arrays = {}

    def postprocess_message(self, message: dict[str, Any]) -> None:
        if message["type"] == "sample" and message["name"] in self.truth:
            fixed = self.truth[message["name"]]
            message["value"] = jnp.where(jnp.isnan(fixed), message["value"], fixed)
        if message["type"] == "sample":
            self.values[message["name"]] = message["value"]


class Sites(Block):
    """Every latent site of the model, as one block."""

    call: Call
    free_shapes: tuple[tuple[str, tuple[int, ...]], ...] = static()

    @property
    def size(self) -> int:
        return sum(int(np.prod(shape)) for _, shape in self.free_shapes)

    @property
    def checked(self) -> bool:
        # Which sites are random effects, which only their prior identifies, is not known.
        return False

    def constrain(self, free: Array, earlier: Arrays) -> tuple[Arrays, Array]:
        stops = np.cumsum([np.prod(shape, dtype=int) for _, shape in self.free_shapes])
        pieces = {
            name: piece.reshape(shape)
            for (name, shape), piece in zip(self.free_shapes, jnp.split(free, stops[:-1]), strict=True)
        }
        jacobians = []

        def value_of(site: dict[str, Any]) -> Array | None:
            if site["type"] != "sample" or site["name"] not in pieces:
                return None
            transform = biject_to(site["fn"].support)
            value = transform(pieces[site["name"]])
            jacobians.append(jnp.sum(transform.log_abs_det_jacobian(pieces[site["name"]], value)))
            return value

        # The responses are drawn here only to be thrown away, and the compiler drops that work.
        sites = self.call.trace({}, handlers.substitute(substitute_fn=value_of), handlers.seed(rng_seed=0))
        log_prior = sum(_log_probability(sites[name]).sum() for name in pieces) + sum(jacobians)
        return {name: sites[name]["value"] for name in pieces}, jnp.asarray(log_prior)


def _log_probability(site: Mapping[str, Any]) -> Array:
    return site["fn"].log_prob(site["value"]) * (1 if site["scale"] is None else site["scale"])


class NumPyroStudy(Study):
    sites: Sites

    def _trace(self, values: Arrays, key: Array | int = 0, *wrappers: Messenger) -> dict[str, Any]:
        names = [*dict(self.sites.free_shapes), *self.sites.call.responses]
        return self.sites.call.trace(
            {name: values[name] for name in names if name in values}, *wrappers, handlers.seed(rng_seed=key)
        )

    def for_maximum(self) -> Self:
        raise InputError(
            "A NumPyro model has no maximum likelihood fit here, since its random effects cannot be told from its "
            "parameters. Fit its posterior, by leaving the method out."
        )

    def draw_prior(self, key: Array, truth: Arrays) -> Arrays:
        self._trace({}, key, fixed := _FixTruth(truth))
        return {name: fixed.values[name] for name, _ in self.sites.free_shapes}

    def pointwise(self, params: Arrays, data: Arrays) -> tuple[Array, Array]:
        sites = self._trace(params | data)
        terms = jnp.concatenate([_log_probability(sites[name]).ravel() for name in self.sites.call.responses])
        return terms, jnp.ones_like(terms)

    def log_likelihood(self, params: Arrays, data: Arrays) -> Array:
        return self.pointwise(params, data)[0].sum()

    def simulate(self, key: Array, params: Arrays) -> tuple[Arrays, Arrays]:
        sites = self._trace(params, key)
        return {name: sites[name]["value"] for name in self.sites.call.responses}, _deterministic(sites)

    def latents(self, key: Array, params: Arrays, data: Arrays) -> Arrays:
        return _deterministic(self._trace(params | data))


def _deterministic(sites: Mapping[str, Any]) -> Arrays:
    return {name: jnp.asarray(site["value"], float) for name, site in sites.items() if site["type"] == "deterministic"}
