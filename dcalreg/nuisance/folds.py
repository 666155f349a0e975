"""Splits of the rows, for cross-fitting and for the halves of the outcome program."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dcalreg._typing import BoolArray, IntArray


@dataclass(frozen=True)
class Folds:
    """Each row's fold, and for each fold the folds that its fit may learn from."""

    labels: IntArray
    trains_on: BoolArray

    @classmethod
    def from_labels(cls, labels: IntArray) -> "Folds":
        """Every fold learns from all the others; a single fold learns from itself."""
        labels = without_gaps(labels)
        count = int(labels.max()) + 1
        return cls(labels, ~np.eye(count, dtype=bool) if count > 1 else np.ones((1, 1), bool))

    @property
    def count(self) -> int:
        return len(self.trains_on)

    def train(self) -> BoolArray:
        """Shape (K, n): the rows that each fold's fit learns from."""
        return self.trains_on.take(self.labels, axis=1)

    def test(self) -> BoolArray:
        """Shape (K, n): the rows that each fold's fit predicts."""
        return self.labels == np.arange(self.count)[:, None]

    def take(self, rows: IntArray) -> "Folds":
        return Folds(self.labels[rows], self.trains_on)


@dataclass(frozen=True)
class Split:
    """One repeat's folds. ``validation`` chooses the penalty if ``folds`` hold no rows out."""

    folds: Folds
    validation: Folds | None
    seed: int


@dataclass(frozen=True)
class Splits:
    """All the random divisions of one fit.

    Attributes
    ----------
    halvings
        The halves of the outcome program.
    blocks
        The groups of rows that folds and halves keep whole, such as clusters.
    """

    repeats: tuple[Split, ...]
    halvings: tuple[Folds, ...]
    blocks: tuple[IntArray, ...]


def without_gaps(codes: IntArray) -> IntArray:
    """Codes from zero, in the same order, that leave no number unused."""
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]


def draw_folds(
    count: int,
    strata: IntArray,
    blocks: Sequence[IntArray],
    generator: np.random.Generator,
    spread: IntArray | None = None,
) -> Folds:
    """Split the rows at random, spreading each stratum evenly and keeping each block whole.

    The rows or blocks of each group in ``spread`` go to different folds, as far as they can.

    Two crossed blockings cannot both be kept whole. Each is then split on its own, and a cell of
    the resulting grid learns only from rows that share neither of its blocks (Chiang, Kato, Ma
    and Sasaki 2022).
    """
    strata = _by_first_appearance(strata)
    if spread is not None:
        spread = generator.permutation(spread.max() + 1)[_by_first_appearance(spread)]
    if not blocks or count == 1:
        return Folds.from_labels(_deal(count, strata, generator, spread))
    sides = [
        _deal_blocks(count, strata, _by_first_appearance(b), generator, spread) for b in blocks
    ]
    if len(sides) == 1:
        return Folds.from_labels(sides[0])
    cells = sides[0] * count + sides[1]
    first, second = np.divmod(np.flatnonzero(np.bincount(cells)), count)
    return Folds(without_gaps(cells), (first[:, None] != first) & (second[:, None] != second))


def consecutive_folds(count: int, n_rows: int, start: int) -> Folds:
    """Runs of consecutive rows, the first of them from ``start``, for a series in time."""
    return Folds.from_labels((np.arange(n_rows) - start) % n_rows * count // n_rows)


def _deal(
    count: int, strata: IntArray, generator: np.random.Generator, spread: IntArray | None
) -> IntArray:
    if spread is not None:
        strata = strata.astype(np.int64) * (int(spread.max()) + 1) + spread
    shuffled = generator.permutation(strata.size)
    if count == 1:  # only now, so that later draws are those that follow any split
        return np.zeros(strata.size, dtype=np.intp)
    order = shuffled[np.argsort(strata[shuffled], kind="stable")]
    labels = np.empty(strata.size, dtype=np.intp)
    labels[order] = np.tile(np.arange(count), strata.size // count + 1)[: strata.size]
    return labels


def _deal_blocks(
    count: int,
    strata: IntArray,
    block: IntArray,
    generator: np.random.Generator,
    spread: IntArray | None,
) -> IntArray:
    # A block counts towards the rarest stratum in it, which is the one a fold could lack.
    rarity = np.argsort(np.argsort(np.bincount(strata), kind="stable"))
    rarest = np.full(block.max() + 1, rarity.size)
    np.minimum.at(rarest, block, rarity[strata])
    if spread is not None:
        spread = spread[np.unique(block, return_index=True)[1]]
    return _deal(count, rarest, generator, spread)[block]


def _by_first_appearance(codes: IntArray) -> IntArray:
    """Renumber, so that renaming or swapping levels leaves the folds as they were."""
    first = np.full(codes.max() + 1, codes.size)
    np.minimum.at(first, codes, np.arange(codes.size))
    rank = np.argsort(np.argsort(first, kind="stable"))
    return rank.astype(np.min_scalar_type(-rank.size - 1))[codes]
