"""Sites that are visited repeatedly, where unmarked animals are detected or counted."""

FAMILIES = {
    "occupancy": "occupancy.family.Occupancy",
    "dynamic_occupancy": "dynamic_occupancy.DynamicOccupancy",
    "community": "community.family.Community",
    "cooccurrence": "cooccurrence.family.Cooccurrence",
    "n_mixture": "n_mixture.family.NMixture",
    "multistate_occupancy": "multistate_occupancy.MultistateOccupancy",
}
