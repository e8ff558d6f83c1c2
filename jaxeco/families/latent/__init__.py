"""Marks that are misread or cannot be matched, so that the true histories are a latent multinomial."""

FAMILIES = {
    "misidentification": "misidentification.family.Misidentification",
    "two_sided": "two_sided.family.TwoSided",
}
