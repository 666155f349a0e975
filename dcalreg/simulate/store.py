"""The finished draws of one estimator in one cell, in memory and on disk."""

import json
import os
import re
from pathlib import Path
from typing import Any

from dcalreg._version import __version__
from dcalreg.simulate.cell import Cell, label
from dcalreg.simulate.fingerprint import fingerprint
from dcalreg.simulate.scoring import Estimator

Record = dict[str, Any]


class Store:
    """Records by draw number, mirrored in an append-only file with one JSON object a line.

    The file's name holds a digest of the settings, so other settings never read it.
    """

    def __init__(self, folder: Path | None, cell: Cell, estimator: Estimator, seed: int) -> None:
        self.records: dict[int, Record] = {}
        self._path: Path | None = None
        if folder is None:
            return
        stem = re.sub(r"\W+", "-", label(cell).replace("=", ""))
        self._path = folder / f"{stem}-{fingerprint([__version__, seed, cell, estimator])}.jsonl"
        if self._path.exists():
            for line in self._path.read_bytes().splitlines():
                try:
                    record = json.loads(line)
                except ValueError:
                    continue  # Cut short by a kill; the draw counts as missing and is made again.
                self.records[record["draw"]] = record

    def add(self, record: Record) -> None:
        """Keep a finished draw."""
        self.records[record["draw"]] = record
        if self._path is None:
            return
        self._path.parent.mkdir(parents=True, exist_ok=True)
        line = json.dumps(record).encode() + b"\n"
        with self._path.open("a+b") as file:
            if file.tell():
                file.seek(-1, os.SEEK_END)
                if file.read(1) != b"\n":
                    line = b"\n" + line
            file.write(line)
