"""Any valid message, for Hypothesis."""

import dataclasses
import types
import typing

from hypothesis import strategies as st

from node_agent.protocol.messages import KINDS

_SCALARS = {
    bool: st.booleans(),
    int: st.integers(0, 2**53 - 1),
    float: st.integers(-(2**20), 2**20).map(lambda eighths: eighths / 8),
    str: st.text(max_size=20),
    bytes: st.binary(max_size=20),
}


def _values(kind):
    if kind in _SCALARS:
        return _SCALARS[kind]
    if dataclasses.is_dataclass(kind):
        return st.builds(kind, **{f.name: _values(f.type) for f in dataclasses.fields(kind)})
    inner = _values(typing.get_args(kind)[0])
    if isinstance(kind, types.UnionType):
        return st.none() | inner
    return st.lists(inner, max_size=4).map(tuple)


def messages():
    return st.one_of([_values(kind) for kind in KINDS])
