"""Sites that are visited repeatedly, where unmarked animals are detected or counted."""

FAMILIES = {
    "occupancy": "occupancy.Occupancy",
    "dynamic_occupancy": "dynamic_occupancy.DynamicOccupancy",
    "community": "community.family.Community",
    "cooccurrence": "cooccurrence.family.Cooccurrence",
}
