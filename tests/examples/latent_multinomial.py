"""The general model has no model file, and so no place in the generic tests. These cases are for the campaign."""

import jax.numpy as jnp

import jaxeco as je
from tests.examples import Example
from tests.families.latent.test_latent_multinomial import ghost_model


def tracks_or_sighting(params):
    return jnp.append((1 - params["seen"]) * params["tracks"], params["seen"])


def never_two_tracks(params):
    return tracks_or_sighting(params | {"tracks": jnp.array([0.25, 0.74, 0.01])})


BEACH = je.LatentMultinomial(
    probabilities=tracks_or_sighting,
    matrix=[[0, 0], [1, 0], [2, 0], [0, 1]],
    moves=[[0, 2, -1, 0]],
    priors={"N": "Poisson(60)", "tracks": "Dirichlet([10, 10, 20])", "seen": "Beta(10, 30)"},
)
EXAMPLES = [
    Example("derived-moves", ghost_model(priors=ghost_model().priors | {"N": "DiscreteUniform(0, 40)"})),
    Example("given-moves", BEACH),
]
PLANTED = (BEACH, BEACH.replace(probabilities=never_two_tracks))
