"""Digests of a run's settings, which keep draws from different settings apart on disk."""

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from pickle import PicklingError
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import joblib
import numpy as np

from dcalreg.errors import OptionError


def fingerprint(settings: object) -> str:
    """Return a digest that is the same in every process, and changes with any setting."""
    return hashlib.sha256(repr(_describe(settings, ())).encode()).hexdigest()[:16]


def source_fingerprint() -> str:
    """Return a digest of dcalreg's source, which can change while its version does not."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]


def _describe(value: Any, parents: tuple[int, ...]) -> object:
    """Reduce a value to nested lists of text. Pickles would not do: they name functions only."""
    if id(value) in parents:
        return "cycle"
    describe = partial(_describe, parents=(*parents, id(value)))
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | bytes | int | float):
        return repr(value)
    if isinstance(value, ModuleType):
        return value.__name__
    if isinstance(value, type):
        return f"{value.__module__}.{value.__qualname__}"
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(repr(describe(item)) for item in value)
    if isinstance(value, Mapping):
        return sorted(repr(describe(item)) for item in value.items())
    if isinstance(value, partial):
        return describe([value.func, value.args, value.keywords])
    if isinstance(value, MethodType):
        return describe([value.__func__, value.__self__])
    if isinstance(value, CodeType):
        return describe([value.co_code, value.co_consts, value.co_names])
    if isinstance(value, FunctionType):
        return describe(_function_parts(value))
    if hasattr(value, "get_params"):
        return describe([type(value), value.get_params(deep=False)])
    call = type(value).__call__ if callable(value) else None
    kind = [type(value), call if isinstance(call, FunctionType) else None]
    if dataclasses.is_dataclass(value):
        return describe([kind, {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}])
    try:
        return describe([kind, joblib.hash(value)])
    except (PicklingError, TypeError) as error:
        raise OptionError(
            f"A setting of type {type(value).__name__} cannot be pickled, so draws that use it "
            "cannot be told apart on disk. Remove it from the design or fit, or leave out `out`."
        ) from error


def _function_parts(function: FunctionType) -> list[object]:
    """Return a function's code, and the values and neighbouring functions that it reads."""
    module = function.__module__ or ""
    if module.partition(".")[0] == "dcalreg":
        return [module, function.__qualname__]
    used = {}
    for name in set(_names(function.__code__)) & function.__globals__.keys():
        value = function.__globals__[name]
        imported = isinstance(value, FunctionType) and value.__module__ != module
        used[name] = [value.__module__, value.__qualname__] if imported else value
    closure = [cell.cell_contents for cell in function.__closure__ or ()]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, closure, used]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
