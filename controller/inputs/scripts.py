"""One file of Python source, checked as a node would read it."""

import ast
import warnings

from controller.errors import InputError
from controller.inputs.text import decode

NODE_PYTHON = (3, 11)


def checked_script(code: bytes, source: str, may_be_empty: bool = False) -> bytes:
    if code.startswith((b"\xff\xfe", b"\xfe\xff")):  # UTF-16, which Python does not run
        code = decode(code, source).encode()
    try:
        with warnings.catch_warnings(action="ignore"):
            is_empty = not ast.parse(code, feature_version=NODE_PYTHON).body
            # The parser alone lets some errors through, such as `return` outside a function.
            compile(code, "<program>", "exec", dont_inherit=True)
    except SyntaxError as error:
        raise InputError(
            f"{source}: line {error.lineno or 1}: not valid Python: {error.msg}"
        ) from None
    except (ValueError, RecursionError, MemoryError):
        raise InputError(f"{source}: neither a Python script nor a zipapp") from None
    if is_empty and not may_be_empty:
        raise InputError(f"{source}: the program is empty")
    return code
