"""A design at one size, and the seeds of its draws."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from dcalreg.errors import OptionError
from dcalreg.simulate.designs import checked_sparsity, draw
from dcalreg.simulate.designs.sample import Sample


@dataclass(frozen=True)
class Cell:
    """A design at one size: one row of a simulation table.

    Parameters
    ----------
    design
        One of ``DESIGNS``, or a function ``design(n, p, s, rng)`` that returns a `Sample` and takes
        all its randomness from the `numpy.random.Generator` ``rng``.
    n, p, s
        As in `draw`.
    name
        The design's label in tables, and part of its seeds. By default the design's own name.
    """

    design: str | Callable[..., Sample]
    n: int
    p: int
    s: int | None = None
    name: str = ""

    def __post_init__(self) -> None:
        if isinstance(self.design, str):
            object.__setattr__(self, "s", checked_sparsity(self.design, self.n, self.p, self.s))
        elif not callable(self.design):
            raise OptionError(f"design must be a name or a function, not {self.design!r}.")
        if not self.name:
            object.__setattr__(self, "name", _name_of(self.design))


def label(cell: Cell) -> str:
    """Return the text that identifies a cell in seeds and messages."""
    return f"{cell.name} n={cell.n} p={cell.p} s={cell.s}"


def draw_cell(cell: Cell, seed: int, number: int) -> Sample:
    """Draw a cell's data set ``number``, which depends on nothing else in the run."""
    cell_key = int.from_bytes(hashlib.sha256(label(cell).encode()).digest()[:4])
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(cell_key, number)))
    if isinstance(cell.design, str):
        return draw(cell.design, cell.n, cell.p, cell.s, random_state=rng)
    sample = cell.design(cell.n, cell.p, cell.s, rng)
    if not isinstance(sample, Sample):
        raise OptionError(f"Design {cell.name!r} must return a Sample, not {type(sample)}.")
    return sample


def _name_of(design: object) -> str:
    if isinstance(design, str):
        return design
    if isinstance(design, partial):
        return _name_of(design.func)
    return getattr(design, "__name__", type(design).__name__)
