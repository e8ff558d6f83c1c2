"""Closed populations: every animal is there on every occasion."""

FAMILIES = {
    "closed": "closed.family.Closed",
    "loglinear": "loglinear.family.Loglinear",
}
