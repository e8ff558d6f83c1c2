"""Binding the formulas of a distance model to a survey, with default priors that do not depend on its units."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from xarray import Variable

from jaxeco.data.formats.values import natural_order
from jaxeco.data.layouts.distances.strip import bin_labels
from jaxeco.data.layouts.distances.transects import REGION, SAMPLE, SIZE, SURVEY, distinct_labels
from jaxeco.data.survey import Survey
from jaxeco.errors import InputError
from jaxeco.families.distance.detection import Detection
from jaxeco.families.distance.observers import DISTANCES
from jaxeco.families.distance.study import MOST_OBJECTS_SHOWN, MOST_TRANSECTS_SHOWN, DistanceStudy
from jaxeco.sums.unseen_covariates import CovariateModel
from jaxeco.terms.blocks import Parameter
from jaxeco.terms.covariates.reading import read_entry
from jaxeco.terms.formulas.coefficients import INTERCEPT, Coefficients
from jaxeco.terms.formulas.grid import Grid, match_name
from jaxeco.terms.formulas.lookup import Lookup
from jaxeco.terms.formulas.parsing import parse_formula
from jaxeco.terms.formulas.predictor import Link, Predictor, group_units
from jaxeco.terms.labels import Quantity, numbered
from jaxeco.terms.node import Arrays
from jaxeco.terms.priors.given import Priors

MOST_PAIRS = 20_000_000


def grid_over(survey: Survey, *axes: str) -> Grid:
    """With the built-in factors transect, region and survey."""
    own = {name: survey.covariates[name].values for name in (REGION, SAMPLE, SURVEY) if name in survey.covariates}
    factors = {"transect": distinct_labels(own, survey.size("transect"))}
    factors |= {word: own[name] for word, name in (("region", REGION), ("survey", SURVEY)) if name in own}
    grid = Grid.over(survey, *axes)
    for word, labels in factors.items():
        levels = sorted(set(labels), key=natural_order)
        grid = grid.with_factor(word, Variable("transect", pd.Index(levels).get_indexer(pd.Index(labels))), levels)
    return grid


def covariate_model(entries: Mapping[str, Any], survey: Survey, used: list[str], priors: Priors) -> CovariateModel:
    """Groups have a model of their size without being asked: a count, unless its entry says lognormal."""
    objects, written = Grid.over(survey, "object"), match_name(SIZE, entries)
    if written is None and SIZE not in objects.columns:
        return CovariateModel.of(entries, objects, priors, used)
    size = read_entry(SIZE, entries.get(written or SIZE, "~ 1"))
    if size.distribution not in (None, "count", "lognormal"):
        raise InputError(f'The size of a group cannot be {size.distribution}. Use "count" or "lognormal".')
    entry = size._replace(distribution=size.distribution or "count")._asdict()
    return CovariateModel.of({**entries, written or SIZE: entry}, objects, priors, used)


def lines_of(survey: Survey) -> np.ndarray:
    """A number for each line or point, which its repeated surveys share."""
    own = [survey.covariates[name].values for name in (REGION, SAMPLE) if name in survey.covariates]
    if SAMPLE not in survey.covariates or SURVEY not in survey.covariates:
        return np.arange(survey.size("transect"))
    return pd.MultiIndex.from_arrays(own).factorize()[0]


def _refuse_too_large(formula: str, grid: Grid, parameter: str) -> list[str]:
    """The columns that the formula uses."""
    names = [grid.column(written, parameter) for written in parse_formula(formula, parameter).all_columns]
    if math.prod(np.broadcast_shapes(*(grid.columns[name].shape for name in names))) > MOST_PAIRS:
        raise InputError(
            f"{grid.survey.name}: {parameter} has covariates of both objects and transects, and the number of objects "
            f"times that of transects is past the limit of {MOST_PAIRS:,}. Move those of transects to [covariates]."
        )
    return names


def bind_sighting(formula: str, survey: Survey, covariates: CovariateModel, priors: Priors, right: float) -> Predictor:
    """The predictor [node, distance, observer, transect]. Its distances are evenly spaced, and not the objects'."""
    distances, axes = np.linspace(0, right, DISTANCES), ("distance", "observer", "transect")
    observers = survey.facts.get("observers", ["1", "2"])
    survey = dataclasses.replace(
        survey,
        coords=survey.coords | {"distance": [f"{each:.6g}" for each in distances], "observer": observers},
        covariates=survey.covariates | {"distance": Variable("distance", distances)},
    )
    grid, others = (grid_over(survey, *own).with_axis("observer", "observer") for own in (("object", *axes), axes))
    _refuse_too_large(formula, grid, "sighting")
    return covariates.on_nodes(Predictor.of("sighting", formula, grid, priors), others.columns)


def bind_sigma(
    formula: str, survey: Survey, covariates: CovariateModel, priors: Priors, link: Link
) -> tuple[Predictor, Arrays]:
    """The predictor [node, transect], and the real objects' covariates with their own rows of it."""
    grid, transects = grid_over(survey, "object", "transect"), grid_over(survey, "transect").columns
    names = _refuse_too_large(formula, grid, "sigma")
    sigma = Predictor.of("sigma", formula, grid, priors, link)
    on_nodes = covariates.on_nodes(sigma, transects)
    on = survey.observed["on_transect"].values
    own = {name: transects[name][on] for name in names if name in transects}
    return on_nodes, covariates.replace(seen=own | covariates.seen).observed(sigma)


def by_kind(
    detection: Detection, density: Predictor | None, region: np.ndarray
) -> tuple[Detection, np.ndarray, np.ndarray]:
    """Detection on one transect of each kind, those transects, and each transect's kind."""
    observers, adjustment = detection.observers, detection.adjustment
    turned = [each and each.transposed() for each in (detection.sigma, observers.sighting if observers else None)]
    examples, kind = group_units(len(region), region, *filter(None, (turned[0], density, turned[1])))
    sigma, sighting = (each and each.take(examples).transposed() for each in turned)
    observers = observers and observers.replace(sighting=sighting)
    adjustment = adjustment and adjustment.replace(sigma=sigma)
    return detection.replace(sigma=sigma, observers=observers, adjustment=adjustment), examples, kind


def local_effects(density: Predictor, region: np.ndarray) -> tuple[int, ...]:
    """The random intercepts of transects, and of any others with several levels in one region."""
    groups = zip(density.design.formula.groups, density.groups, strict=True)
    return tuple(
        which
        for which, (names, lookup) in enumerate(groups)
        if isinstance(lookup, Lookup)
        and (
            {name.casefold() for name in names} & {"transect", SAMPLE.casefold()}
            or len(set(zip(region, np.broadcast_to(lookup.index, region.shape), strict=True))) > len(set(region))
        )
    )


def _log_coordinates(study: DistanceStudy, predictor: Predictor | None) -> np.ndarray:
    """The sampler's coordinates that are the logarithm of the predictor: its cells, or its intercept."""
    parts = [np.zeros(0)]
    for block in study.free_blocks:
        own = np.zeros(block.size)
        stated = block.stated if isinstance(block, Coefficients) else block
        if predictor and block is predictor.blocks[0] and isinstance(stated, Parameter) and not stated.joint:
            is_log = np.repeat([high == math.inf for _, high in stated.supports], [count for _, count in stated.runs])
            if stated is not block:
                is_log &= (np.array(block.reports[block.name].axes["term"]) == INTERCEPT) & stated.unbounded
            own += stated.of_coordinates(is_log)
        parts.append(own)
    return np.concatenate(parts)


def labelled(study: DistanceStudy, transects: list[str]) -> DistanceStudy:
    """The study with the names of all that it reports, and with its starting point."""
    regions, parameters, has_sizes = study.regions, study.parameters, len(study.regions.measures) > 1
    observers = study.detection.observers
    derived = dict.fromkeys(["p", *["p_at_zero"] * bool(observers), *["size_mean"] * has_sizes], Quantity())
    reports = {name: each for name, each in regions.reports.items() if name not in parameters}
    if study.density is None:
        reports |= {f"density{measure}": Quantity() for measure in regions.measures if regions.has_units}
    else:
        cells = parameters.get("density")
        if cells is None or cells.axes:
            derived["density" if cells is None else "density_overall"] = Quantity()
            if len(regions.labels) > 1 and (cells is None or [*cells.axes.values()] != [regions.labels]):
                derived["density_region"] = Quantity({"region": regions.labels})
        derived |= {"density_individuals": Quantity()} if has_sizes else {}

    tallies = {"objects by distance": {"distance": bin_labels(study.shown_edges)}}
    if observers is not None and not observers.is_trial:
        tallies["objects that both saw, by distance"] = tallies["objects by distance"]
    if len(transects) > MOST_TRANSECTS_SHOWN:
        counts = [*numbered(0, MOST_OBJECTS_SHOWN - 1), f"{MOST_OBJECTS_SHOWN}+"]
        tallies["transects by number of objects"] = {"objects": counts}
    elif len(transects) > 1:
        tallies["objects by transect"] = {"transect": transects}
    return study.replace(
        reports=reports | derived | {name: Quantity(axes, role="tally") for name, axes in tallies.items()},
        derives=tuple(derived),
        starts=np.stack([_log_coordinates(study, each) for each in (study.detection.sigma, study.density)]),
    )
