"""Machine code, known by its name or its first bytes."""

import re
from collections.abc import Mapping

from controller.errors import InputError

_NAME = re.compile(r"\.(so(\.\d+)*|pyd|dll|dylib|exe)$", re.IGNORECASE)
_ELF_AND_MACH_O = (b"\x7fELF", b"\xce\xfa\xed\xfe", b"\xcf\xfa\xed\xfe")
_MOST_NAMED = 5


def refuse_compiled(files: Mapping[str, bytes], source: str) -> None:
    found = sorted(
        name
        for name, data in files.items()
        if _NAME.search(name) or data.startswith(_ELF_AND_MACH_O)
    )
    if found:
        more = f" and {len(found) - _MOST_NAMED} more" if len(found) > _MOST_NAMED else ""
        names = ", ".join(found[:_MOST_NAMED]) + more
        raise InputError(f"{source}: holds compiled code, and nodes take only pure Python: {names}")
