"""R's saved objects as values with their attributes. Nothing in the file is evaluated."""

import warnings
from dataclasses import dataclass, field
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from rdata.parser import DEFAULT_ALTREP_MAP, CharFlags, RObject, RObjectType, parse_data

from jaxeco.data import limits
from jaxeco.data.formats.text import decode
from jaxeco.errors import InputError

# How ASCII, UTF-8, Latin-1 and missing strings, and NULL, start. Each costs far more to parse than its few bytes.
_ITEM_STARTS = (b"\0\4\0\x09", b"\0\0\x80\x09", b"\0\0\x40\x09", b"\0\0\0\x09\xff\xff\xff\xff", b"\0\0\0\xfe")
_FIELDS_OF_A_TIME = {
    **{"year": ("year", 1900), "month": ("mon", 1), "day": ("mday", 0)},
    **{"hour": ("hour", 0), "minute": ("min", 0), "second": ("sec", 0)},
}


@dataclass(frozen=True)
class RValue:
    """`value` is a flat array (floats with NaN, or text with None), a list of RValues, or None."""

    value: Any
    attributes: dict[str, "RValue"] = field(default_factory=dict)

    def get(self, name: str) -> Any:
        found = self.attributes.get(name)
        return None if found is None else found.value

    @property
    def classes(self) -> list[str]:
        return [] if self.get("class") is None else list(self.get("class"))

    @property
    def shape(self) -> tuple[int, ...]:
        is_array = self.get("dim") is not None and isinstance(self.value, np.ndarray)
        return tuple(int(size) for size in self.get("dim")) if is_array else ()

    def items(self) -> dict[str, "RValue"]:
        if not isinstance(self.value, list):
            return {}
        names = [None] * len(self.value) if self.get("names") is None else self.get("names")
        return {name or str(at + 1): item for at, (name, item) in enumerate(zip(names, self.value, strict=True))}

    def array(self) -> np.ndarray:
        return self.value.reshape(self.shape, order="F")

    def labels(self, axis: int) -> list[str] | None:
        names = self.get("dimnames")
        return None if names is None or names[axis].value is None else list(names[axis].value)

    def column(self) -> Any:
        """A vector as pandas holds it: factors as categories, and date-times by the clock of their zone."""
        if "factor" in self.classes:
            levels = np.array([*self.get("levels"), None], object)
            codes = np.nan_to_num(self.value, nan=0).astype(int) - 1
            return pd.Categorical(levels[codes], pd.Series(levels).dropna().unique())
        if "POSIXlt" in self.classes:
            parts = {part: self.items()[field].value + start for part, (field, start) in _FIELDS_OF_A_TIME.items()}
            return pd.to_datetime(pd.DataFrame(parts), errors="coerce").to_numpy()
        if "Date" in self.classes:
            return pd.to_datetime(self.value * 86400, unit="s", errors="coerce").to_numpy()
        if "POSIXct" in self.classes:
            moments = pd.to_datetime(self.value, unit="s", errors="coerce", utc=True)
            return moments.tz_convert(self.zone() or "UTC").tz_localize(None).to_numpy()
        return self.value

    def zone(self) -> ZoneInfo | None:
        """The time zone in which R shows a date-time, if the file names one that is known here."""
        try:
            return ZoneInfo(self.get("tzone")[0])
        except (TypeError, ValueError, KeyError, OSError):
            return None


def read_objects(data: bytes, name: str, encoding: str | None) -> dict[str, RValue]:
    """The objects of an unpacked .rda by name, or the one of an .rds under the name ""."""
    is_workspace = data.startswith(b"RD")
    limits.check_size(name, sum(map(data.count, _ITEM_STARTS)), limits.R_STRINGS, "strings")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        extension = ".rda" if is_workspace else ".rds"
        try:
            parsed = parse_data(data, altrep_constructor_dict=_bounded_sequences(name), extension=extension)
        except InputError:
            raise
        except (ValueError, NotImplementedError):
            from jaxeco.data.formats.r_stream import parse_workspace

            parsed = parse_workspace(data, _bounded_sequences(name))
    converter = _Converter(name, encoding)
    return converter.pairs(parsed.object) if is_workspace else {"": converter.value(parsed.object)}


def _bounded_sequences(name: str) -> dict[bytes, Any]:
    """R stores 1:1e9 in three numbers, so its length is checked before it is written out."""
    total = 0

    def bounded(kind: bytes) -> Any:
        def construct(state: RObject) -> Any:
            nonlocal total
            if kind == b"deferred_string":
                limits.check_size(name, len(state.value[0].value), limits.R_STRINGS, "strings")
            else:
                total += abs(int(state.value[0]))
                limits.check_size(name, total, limits.CELLS, "cells")
            return DEFAULT_ALTREP_MAP[kind](state)

        return construct

    kinds = (b"compact_intseq", b"compact_realseq", b"deferred_string")
    return dict(DEFAULT_ALTREP_MAP) | {kind: bounded(kind) for kind in kinds}


@dataclass(frozen=True)
class _Converter:
    name: str
    encoding: str | None

    def pairs(self, node: RObject | None) -> dict[str, RValue]:
        found = {}
        while node is not None and node.info.type == RObjectType.LIST:
            if node.tag is not None:
                found[self.text((node.tag.referenced_object or node.tag).value) or ""] = self.value(node.value[0])
            node = node.value[1]
        return found

    def value(self, node: RObject) -> RValue:
        kind, value = node.info.type, None
        if kind == RObjectType.REAL and "integer64" in RValue(None, self.pairs(node.attributes)).classes:
            # The bits of each double are a whole number, which as text keeps every digit of a tag.
            whole = np.ascontiguousarray(np.ma.getdata(node.value)).view(np.int64)
            value = np.where(whole == np.iinfo(np.int64).min, np.array(None), whole.astype(str))
        elif kind in (RObjectType.LGL, RObjectType.INT, RObjectType.REAL):
            value = np.ma.filled(np.ma.asarray(node.value).astype(float), np.nan)
            value[np.isnan(value)] = np.nan  # R's NA is a signalling NaN.
        elif kind == RObjectType.STR:
            value = np.array([self.text(item) for item in node.value], object)
        elif kind == RObjectType.VEC:
            return RValue([self.value(item) for item in node.value], self.pairs(node.attributes))
        elif kind != RObjectType.S4:
            return RValue(None)
        return RValue(value, self.pairs(node.attributes))

    def text(self, node: RObject) -> str | None:
        if node.value is None:
            return None
        if node.value.isascii():
            return node.value.decode()
        flags = node.info.gp
        declared = "utf-8" if flags & CharFlags.UTF8 else "latin-1" if flags & CharFlags.LATIN1 else self.encoding
        return decode(node.value, self.name, declared)


def damaged(name: str, error: Exception) -> InputError:
    return InputError(
        f"{name} is damaged, or holds a kind of R object that cannot be read ({type(error).__name__}). "
        "In R, save the table alone with saveRDS() or write.csv()."
    )
