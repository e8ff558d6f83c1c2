"""Abundance from catch, effort and removals. model.py has the mathematics."""

FAMILIES = {
    "harvest": "family.Harvest",
}
