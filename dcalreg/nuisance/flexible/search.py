"""Finds the curves and interactions that a fit has missed, by forward selection on its residuals.

It grows products of up to three steps, hinges and controls, as Friedman's (1991) adaptive splines
do. A term enters only if it stands out from all that were tried, so that a formula which is right
gains nothing, and the search adds little noise of its own.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

from dcalreg._typing import FloatArray, IntArray
from dcalreg.nuisance.flexible.terms import ARM, LINE, STEP, Factor, Inputs, Knots, Term, largest
from dcalreg.solvers.matrix import DenseMatrix

# The robust z statistic that a term needs: about the largest of 10,000 that are only noise.
_STANDS_OUT = 4.0
_MOST_FACTORS = 3
# A round ends before terms that gain less than this share of its first, as better ones may appear.
_SHARE_OF_BEST = 0.05
_ROWS_PER_TERM = 20
_MOST_TERMS = 150


@dataclass(frozen=True)
class Effort:
    """How hard to search: rounds, knots in a control, and in each round parents and candidates."""

    rounds: int
    knots: int
    parents: int
    candidates: int


@dataclass(frozen=True)
class Residuals:
    """A fit's working residuals and their weights, with what it has already been through.

    ``take_out`` removes any fixed effects from columns of shape (k, n), which leaves the share
    ``kept`` of the noise.
    """

    values: FloatArray
    weights: FloatArray
    clusters: Sequence[IntArray]
    take_out: Callable[[FloatArray], FloatArray]
    kept: float = 1.0


def search_terms(inputs: Inputs, knots: Knots, residuals: Residuals, effort: Effort) -> list[Term]:
    """The terms that stand out, in the order found. The controls and arms themselves are given."""
    weights = residuals.weights / residuals.weights.sum()
    root, most = (
        np.sqrt(weights),
        min(int(np.count_nonzero(weights)) // _ROWS_PER_TERM, _MOST_TERMS),
    )
    arms = [] if inputs.arms is None else np.unique(inputs.arms)[1:].tolist()
    seeds: list[Term] = [(), *((Factor(ARM, code),) for code in arms)]
    given = np.vstack([inputs.values(seeds), inputs.controls])
    given[1:] = residuals.take_out(given[1:])
    given *= root
    spectrum, axes = np.linalg.eigh(given @ given.T)
    whitening = (axes / np.sqrt(spectrum.clip(1e-300)))[:, spectrum > 1e-9 * spectrum[-1]]
    added = np.zeros((0, root.size))

    def residualise(vectors: FloatArray) -> FloatArray:
        vectors -= vectors @ given.T @ whitening @ whitening.T @ given
        if len(added):
            vectors -= vectors @ added.T @ added
        return vectors

    left = residualise(residuals.values * root)
    if left @ left <= 1e-20 * (residuals.values**2 @ weights):
        return []
    left /= np.linalg.norm(left)
    pair_sizes = np.maximum(
        DenseMatrix(knots.squares).gram(weights, np.arange(len(knots.squares))), 1e-12
    )
    found: list[Term] = []
    visits: dict[Term, int] = {}
    for _ in range(effort.rounds):
        residual = np.divide(left, root, out=np.zeros_like(left), where=root > 0)
        parents = _parents(found, visits, effort.parents)
        pairs = _best_pairs(knots, inputs.controls, weights * residual, pair_sizes, effort)
        pairs += _best_extensions(inputs, knots, [*seeds, *parents], weights, residual, effort)
        tried = _with_variants(knots, pairs)
        tried = [term for term in tried if term not in found and term not in seeds]
        columns = residuals.take_out(inputs.values(tried))
        columns *= root
        columns /= np.maximum(np.sqrt(np.vecdot(columns, columns)), 1e-300)[:, None]
        chosen, directions, left = _forward(
            residualise(columns), left, residuals, most - len(found)
        )
        found += [tried[j] for j in chosen]
        added = np.vstack([added, directions])
        if not chosen and all(visits.get(term) for term in _parts(found)):
            break
    return found


def _parts(terms: list[Term]) -> Iterator[Term]:
    for term in terms:
        for size in range(min(len(term), _MOST_FACTORS), 0, -1):
            for part in combinations(term, size):
                if 0 < _depth(part) < _MOST_FACTORS:
                    yield part


def _depth(term: Term) -> int:
    return sum(factor.kind != ARM for factor in term)


def _parents(found: list[Term], visits: dict[Term, int], count: int) -> list[Term]:
    """The parts of the terms so far that have been tried least, the strongest first."""
    parents = sorted(dict.fromkeys(_parts(found)), key=lambda term: visits.get(term, 0))[:count]
    for term in parents:
        visits[term] = visits.get(term, 0) + 1
    return parents


def _best_extensions(
    inputs: Inputs,
    knots: Knots,
    parents: list[Term],
    weights: FloatArray,
    residual: FloatArray,
    effort: Effort,
) -> list[tuple[Term, Factor]]:
    values = inputs.values(parents)
    # Centred, a parent shows an interaction on either side of its knot.
    values[1:] -= (values[1:] @ weights)[:, None]
    best = knots.best_factors(values, weights, residual, effort.candidates)
    return [(parents[j], factor) for j, factor in best]


def _best_pairs(
    knots: Knots, controls: FloatArray, pulls: FloatArray, sizes: FloatArray, effort: Effort
) -> list[tuple[Term, Factor]]:
    """Products of two controls, which may matter though neither does alone."""
    below, above = DenseMatrix(controls).grams(np.abs(pulls), (pulls > 0).astype(np.intp), 2)
    gains = np.triu((above - below) ** 2 / sizes).ravel()
    best = largest(gains, effort.candidates // 3)
    pairs = (divmod(int(flat), len(controls)) for flat in best if gains[flat].round(12))
    return [((knots.plain(first),), knots.plain(second)) for first, second in pairs]


def _with_variants(knots: Knots, pairs: list[tuple[Term, Factor]]) -> list[Term]:
    """Each product with its parts, and on either side of its knots."""
    terms = []
    for parent, factor in pairs:
        terms += [parent, (factor,)]
        if factor.kind != LINE:
            terms.append((*parent, knots.plain(factor.column)))
        flipped = (*parent[:-1], parent[-1].mirrored) if parent else ()
        terms += [(*a, b) for a, b in product((parent, flipped), (factor, factor.mirrored))]
    return list(dict.fromkeys(map(_tidy, terms)))


def _tidy(term: Term) -> Term:
    """Sorted, and without a step that is there twice."""
    steps = {factor for factor in term if factor.kind == STEP}
    return tuple(sorted([*steps, *(factor for factor in term if factor.kind != STEP)]))


def _noise(terms: FloatArray, clusters: Sequence[IntArray]) -> float:
    """The variance of a sum. Clusters' totals are centred, or few could never show a signal."""
    variances = [float(terms @ terms)]
    for codes in clusters:
        totals = np.bincount(codes, terms)[np.bincount(codes) > 0]
        variances.append(totals.size * float(totals.var(ddof=min(totals.size - 1, 1))))
    return max(variances)


def _forward(
    columns: FloatArray, left: FloatArray, residuals: Residuals, room: int
) -> tuple[list[int], FloatArray, FloatArray]:
    """Take the best column while it stands out. Returns those taken, orthonormal, and the rest."""
    gram, pulls = columns @ columns.T, columns @ left
    sizes, open_ = gram.diagonal().copy(), np.ones(len(columns), dtype=bool)
    loadings, added = np.zeros((0, len(columns))), np.zeros((0, left.size))
    chosen: list[int] = []
    floor = _STANDS_OUT**2 / 2 * (left @ left) / left.size
    while len(chosen) < room:
        open_ &= sizes > 1e-8
        gains = np.where(open_, pulls**2 / np.maximum(sizes, 1e-8), 0.0)
        if gains.max(initial=0.0) <= floor:
            break
        # Equivalent columns tie up to rounding, which must not choose among them.
        best = int(np.argmax(gains >= gains.max() * (1 - 1e-6)))
        open_[best] = False
        direction = (columns[best] - loadings[:, best] @ added) / np.sqrt(sizes[best])
        pull = direction @ left
        # Before the term is fitted, so that a few rows alone can never make it stand out.
        terms = direction * left
        if pull**2 * residuals.kept < _STANDS_OUT**2 * _noise(terms, residuals.clusters):
            continue
        floor = max(floor, _SHARE_OF_BEST * gains[best]) if not chosen else floor
        loading = (gram[best] - loadings[:, best] @ loadings) / np.sqrt(sizes[best])
        sizes, pulls, left = sizes - loading**2, pulls - loading * pull, left - pull * direction
        loadings, added = np.vstack([loadings, loading]), np.vstack([added, direction])
        chosen.append(best)
    return chosen, added, left
