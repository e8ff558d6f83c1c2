"""Spatial capture-recapture. model.py has the mathematics."""

FAMILIES = {
    "spatial_capture": "family.SpatialCapture",
}
