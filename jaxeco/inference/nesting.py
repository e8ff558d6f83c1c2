"""Whether one study is a special case of another, from which it differs in formulas alone."""

from typing import Any

import numpy as np

from jaxeco.protocol.study import Study
from jaxeco.terms.formulas.nesting import embedding
from jaxeco.terms.formulas.predictor import Predictor, parts_of

LINKS = ("logit", "log", "identity")


def embeddings(study: Study, larger: Study) -> dict[str, np.ndarray] | None:
    """For each formula, the matrix that takes the link-scale parameters of `study` to the coefficients of `larger`."""
    if type(study) is not type(larger) or _apart_from_formulas(study) != _apart_from_formulas(larger):
        return None
    if not (larger.stands_for(study) and all(map(_is_plain, parts_of((study, larger), Predictor)))):
        return None
    matrices = {}
    for name, own in study.predictors.items():
        found = embedding(larger.predictors[name], own)
        if found is None or larger.predictors[name].cells is not None or not found.shape[1] <= found.shape[0]:
            return None
        matrices[name] = found
    return matrices if all(each.any(0).all() for each in matrices.values()) else None


def _is_plain(predictor: Predictor) -> bool:
    is_free = (
        predictor.edge is None
        and predictor.blocks[0].size == predictor.blocks[0].reports[predictor.blocks[0].name].size
    )
    return type(predictor) is Predictor and len(predictor.blocks) == 1 and is_free and predictor.link.name in LINKS


def _apart_from_formulas(study: Study) -> Any:
    own = {each.blocks[0].name for each in parts_of(study, Predictor)}
    derived = {name for name, _ in study.expressions}
    return (
        [(name, each.link.name) for name, each in study.predictors.items()],
        [(block.name, block.size, block.reports) for block in study.blocks if block.name not in own],
        {name: each for name, each in study.reports.items() if name not in derived},
        own & set(study.reports),
    )
