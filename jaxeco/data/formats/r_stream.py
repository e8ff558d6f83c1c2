"""The parts of R's serialisation that the rdata package stops at. They come with fitted models, and hold no data.

The codes are those of R's serialize.c.
"""

from typing import Any

from rdata.parser import RData, RObject, RObjectInfo, RObjectType
from rdata.parser._xdr import ParserXDR

_WEAK_REFERENCE, _RAW, _PERSISTENT, _PACKAGE, _BASE_NAMESPACE, _UNBOUND = 23, 24, 247, 248, 250, 252
_IN_BYTECODE = (2, 6, 21, 239, 240, 243, 244)
"""Within byte code, these kinds have no word of flags to peek at."""
_HAS_ATTRIBUTES = 1 << 9


class _Parser(ParserXDR):
    def parse_R_object(
        self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: Any = None
    ) -> RObject:
        references = [] if reference_list is None else reference_list
        start = self.file.tell()
        flags = 0 if info_int in _IN_BYTECODE else self.parse_int()
        kind = flags & 0xFF
        if kind not in (_WEAK_REFERENCE, _RAW, _PERSISTENT, _PACKAGE, _BASE_NAMESPACE, _UNBOUND):
            self.file.seek(start)
            return super().parse_R_object(references, bytecode_rep_list, info_int)
        nothing = RObject(RObjectInfo(RObjectType.NILVALUE, False, False, False, 0, 0), None, None)
        if kind == _RAW:
            self.parse_string(self.parse_int())
        if kind in (_PERSISTENT, _PACKAGE):
            self.parse_int()
            for _ in range(self.parse_int()):
                self.parse_R_object(references)
        if kind in (_WEAK_REFERENCE, _PERSISTENT, _PACKAGE):
            references.append(nothing)
        if flags & _HAS_ATTRIBUTES:
            self.parse_R_object(references)
        return nothing


def parse_workspace(data: bytes, constructors: dict[bytes, Any]) -> RData:
    """An unpacked file in R's usual binary form, whose first lines name the form."""
    body = memoryview(data)[data.index(b"X\n", 3 * data.startswith(b"RD")) + 2 :]
    return _Parser(body, expand_altrep=True, altrep_constructor_dict=constructors).parse_all()
