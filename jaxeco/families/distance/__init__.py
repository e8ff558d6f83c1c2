"""Distance sampling. model.py has the mathematics."""

FAMILIES = {
    "distance": "family.Distance",
}
