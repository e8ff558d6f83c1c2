"""The occupancy family. model.py has the mathematics, with that of its options beside it."""

from jaxeco.families.sites.occupancy.model import OccupancyStudy

__all__ = ["OccupancyStudy"]
