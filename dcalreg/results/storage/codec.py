"""A result's records as JSON, with the arrays set aside.

The declared field types drive both directions, so a file never says which class to build. The
field names are therefore part of the file format: any change to them needs a new format version,
and a new field also needs a default, so that older files still load.
"""

import math
from dataclasses import fields, is_dataclass
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np
import pandas as pd

from dcalreg._typing import FloatArray, IntArray
from dcalreg.results.storage.index_codec import Fetch, Store, decode_index, encode_index

_DTYPES = {FloatArray: np.float64, IntArray: np.int64}


def encode(kind: Any, value: Any, store: Store) -> Any:
    """Turn a value of a declared type into JSON. ``store`` keeps an array and returns its name."""
    origin, arguments = get_origin(kind), get_args(kind)
    if kind in _DTYPES:
        return store(np.asarray(value, dtype=_DTYPES[kind]))
    if origin in (Union, UnionType):
        return None if value is None else encode(_required(kind), value, store)
    if origin is tuple:
        pairs = zip(_item_types(kind, len(value)), value, strict=True)
        return [encode(item_type, item, store) for item_type, item in pairs]
    if origin is dict:
        return [[key, encode(arguments[1], item, store)] for key, item in value.items()]
    if kind is pd.Index:
        return encode_index(value, store)
    if is_dataclass(kind):
        hints = get_type_hints(kind)
        return {f.name: encode(hints[f.name], getattr(value, f.name), store) for f in fields(kind)}
    if kind is float:
        return float(value) if math.isfinite(value) else repr(float(value))
    if kind in (bool, int, str) and value is not None:
        return kind(value)
    raise TypeError(f"The file format has no place for {value!r} in a field of type {kind}.")


def decode(kind: Any, tree: Any, fetch: Fetch) -> Any:
    """The inverse of `encode`. ``fetch`` returns the array with a given name."""
    origin, arguments = get_origin(kind), get_args(kind)
    if kind in _DTYPES:
        return fetch(tree).astype(_DTYPES[kind], casting="equiv", copy=False)
    if origin in (Union, UnionType):
        return None if tree is None else decode(_required(kind), tree, fetch)
    if origin is tuple:
        pairs = zip(_item_types(kind, len(_expect(list, tree))), tree, strict=True)
        return tuple(decode(item_type, item, fetch) for item_type, item in pairs)
    if origin is dict:
        return {_expect(str, key): decode(arguments[1], item, fetch) for key, item in tree}
    if kind is pd.Index:
        return decode_index(tree, fetch)
    if isinstance(kind, type) and is_dataclass(kind):
        hints = get_type_hints(kind)
        return kind(**{name: decode(hints[name], item, fetch) for name, item in tree.items()})
    return float(tree) if kind is float else _expect(kind, tree)


def _required(optional: Any) -> Any:
    """The last type that is not None. A number or an array of them is stored as an array."""
    return [argument for argument in get_args(optional) if argument is not NoneType][-1]


def _item_types(kind: Any, length: int) -> tuple[Any, ...]:
    arguments = get_args(kind)
    return arguments[:1] * length if arguments[-1] is Ellipsis else arguments


def _expect(kind: type, value: Any) -> Any:
    if type(value) is not kind:
        raise TypeError(f"found {type(value).__name__} in place of {kind.__name__}")
    return value
