"""Where the data are and how to read them: the `[data]` table of a model file."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, eq=False)
class Source:
    """`file`, `sites` and `neighbours` are each a path, a DataFrame or an array."""

    file: Any = None
    sites: Any = None
    neighbours: Any = None
    columns: dict[str, Any] = field(default_factory=dict)
    keep: dict[str, Any] = field(default_factory=dict)
    intervals: Any = None
    occasions: dict[str, Any] = field(default_factory=dict)
    seasons: Any = None
    species: Any = None
    units: dict[str, str] = field(default_factory=dict)
