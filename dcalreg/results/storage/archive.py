"""Saved results: a zip archive of JSON and plain arrays, as docs/file-format.md describes."""

import hashlib
import io
import json
import os
import shutil
import uuid
import zipfile
import zlib
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from dcalreg._version import __version__
from dcalreg.errors import StorageError
from dcalreg.results.record import Record
from dcalreg.results.storage.codec import decode, encode

_FORMAT = "dcalreg-results"
# Version 2 only adds fields, so the records' defaults are the whole migration from version 1.
_VERSION = 2
_MANIFEST = "manifest.json"
_RECORD = "result.json"
# What zipfile, json, numpy and pandas raise on bytes that are not what they expect.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
    *(ValueError, TypeError, LookupError, AttributeError, ArithmeticError),
)


def read(path: str | PathLike[str]) -> Record:
    """The record in a file, once its checksums and shapes are verified."""
    content = Path(path).read_bytes()
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = _verified_members(archive, os.fspath(path))
        record = decode(Record, json.loads(members[_RECORD]), lambda name: _array(members[name]))
        _check_shapes(record)
    except StorageError:
        raise
    except _DAMAGE as error:
        raise StorageError(
            f"{os.fspath(path)} is damaged, or was not written by DCalResults.save ({error}). "
            "Restore it from a copy, or fit the model again."
        ) from error
    return record


def write(record: Record, path: str | PathLike[str]) -> None:
    """Write beside the target and then rename, so that the target is never half written."""
    members = _members(record)
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {os.fspath(path)}: its folder does not exist.")
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot save to {os.fspath(path)}: it is a folder or device, not a file.")
    temporary = target.with_name(f".dcalreg-{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            if target.exists():
                shutil.copymode(target, temporary)
            _write_archive(file, members)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def _members(record: Record) -> dict[str, bytes]:
    # By content, so that an array which two records share is written once.
    names: dict[bytes, str] = {}

    def store(array: NDArray[Any]) -> str:
        buffer = io.BytesIO()
        portable = np.ascontiguousarray(array, dtype=array.dtype.newbyteorder("<"))
        np.save(buffer, portable, allow_pickle=False)
        return names.setdefault(buffer.getvalue(), f"arrays/{len(names)}.npy")

    members = {_RECORD: _json(encode(Record, record, store))}
    members |= {name: content for content, name in names.items()}
    manifest = {
        "format": _FORMAT,
        "version": _VERSION,
        "written_by": __version__,
        "sha256": {name: hashlib.sha256(content).hexdigest() for name, content in members.items()},
    }
    return {_MANIFEST: _json(manifest), **members}


def _json(tree: object) -> bytes:
    return json.dumps(tree, allow_nan=False, indent=1).encode("ascii")


def _write_archive(file: BinaryIO, members: dict[str, bytes]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in members.items():
            # ZipInfo's fixed date makes the same result give the same bytes.
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED, compresslevel=1)


def _verified_members(archive: zipfile.ZipFile, path: str) -> dict[str, bytes]:
    manifest = json.loads(archive.read(_MANIFEST))
    if manifest["format"] != _FORMAT or manifest["version"] < 1:
        raise ValueError("its manifest names another format")
    if manifest["version"] > _VERSION:
        raise StorageError(
            f"{path} is in format version {manifest['version']}, from dcalreg "
            f"{manifest.get('written_by')}. This is dcalreg {__version__}, which reads up to "
            f"version {_VERSION}. Upgrade dcalreg to load it."
        )
    members = {name: archive.read(name) for name in manifest["sha256"]}
    for name, content in members.items():
        if hashlib.sha256(content).hexdigest() != manifest["sha256"][name]:
            raise ValueError(f"the checksum of {name} does not match")
    return members


def _array(content: bytes) -> NDArray[Any]:
    return np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)


def _check_shapes(record: Record) -> None:
    n, k, p = record.nobs, len(record.effects.names), len(record.description.controls)
    expected: list[tuple[Any, tuple[int, ...]]] = []
    stages = [
        d for form in record.instrument_effects for d in (form.joint, *form.first_stages) if d
    ]
    for table in record.did.aggregations.values() if record.did else ():
        stages += filter(None, (table.effects, table.specification))
        shape = table.effects.params.shape
        expected += [(x, shape) for x in (table.events, table.support, table.cohorts)]
    for estimates in (record.effects, *record.bias_scales, *stages):
        size = len(estimates.names)
        expected += [(estimates.params, (size,)), (estimates.covariance, (size, size))]
    expected += [(fit.selected, (p,)) for fit in record.fits if fit.selected is not None]
    expected += [(x, (p,)) for b in record.balance for x in (b.before, b.initial, b.after)]
    if (rows := record.rows) is not None:
        columns = [*rows.nuisance.values(), *rows.weights.values(), *rows.propensity.values()]
        expected += [(rows.influence, (n, k)), *((x, (n,)) for x in (rows.index, *columns))]
        for cell in (rows.cells or {}).values():
            columns = [*cell.nuisance.values(), *cell.weights.values(), *cell.propensity.values()]
            expected += [(x, cell.rows.shape) for x in (cell.arms.codes, *columns)]
        if (scores := rows.scores) is not None:
            codes = [factor.codes for factor in scores.clusters]
            by_row = (scores.outcome, scores.residuals, *scores.absorbed, *codes)
            expected += [(x, (n, k)) for x in (scores.pulls, scores.effects.influence)]
            expected += [(x, (n,)) for x in by_row]
    if any(array.shape != shape for array, shape in expected):
        raise ValueError("the sizes of its arrays do not agree")
