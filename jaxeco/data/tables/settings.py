"""No key of `[data]` is passed over in silence: a reader uses it, refuses it, or notes that it changes nothing."""

from collections.abc import Collection

from jaxeco.data.source import Source
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError

OF_ANY_TABLE = ("file", "columns", "keep", "encoding", "decimal", "dates", "missing", "groups", "covariates")
"""The keys that `main_table` answers for."""
HARMLESS = ("units", "planned")


def check_keys(
    table: Table, source: Source, layout: str, uses: Collection[str] = (), harmless: Collection[str] = ()
) -> None:
    """Refuse every key that is set, unless the reader `uses` it or it could not change the answer."""
    for key in source.given():
        if key in (*OF_ANY_TABLE, *uses):
            continue
        if key not in (*HARMLESS, *harmless) and (key, getattr(source, key)) != ("incomplete", "refuse"):
            mend = "Remove it, and choose rows with keep." if key in ("species", "seasons") else "Remove it."
            raise InputError(f"[data] {key} has no meaning for {layout}. {mend}")
        table.account.note(f"[data] {key} changes nothing in this model.")
