"""The designs by name."""

from collections.abc import Callable
from functools import partial
from numbers import Integral

import numpy as np

from dcalreg.errors import OptionError
from dcalreg.simulate.designs import ate, features, paper
from dcalreg.simulate.designs.ate import ATEDesign
from dcalreg.simulate.designs.indices import dense_propensity, sparse_propensity
from dcalreg.simulate.designs.late import noncompliance, weak_instrument
from dcalreg.simulate.designs.plm import partially_linear
from dcalreg.simulate.designs.sample import Sample

MIN_SIZE = 5

_PAPER: dict[str, Callable[..., Sample]] = {
    "sparse_ps": paper.sparse_propensity,
    "sparse_ps_supp": partial(paper.sparse_propensity, random_signs=True),
    "sparse_or": paper.sparse_outcome,
    "sparse_or_supp": partial(paper.sparse_outcome, random_signs=True),
}
_APPROXIMATELY_SPARSE: dict[str, Callable[..., Sample]] = {
    "ate_approx_outcome": ATEDesign(dense_propensity, ate.sparse_linear),
    "ate_approx_treatment": ATEDesign(sparse_propensity, ate.dense_continuous),
}
_EXACTLY_SPARSE: dict[str, Callable[..., Sample]] = {
    "ate_sparse_outcome": ATEDesign(dense_propensity, ate.sparse_linear),
    "ate_sparse_treatment": ATEDesign(sparse_propensity, ate.dense_continuous),
    "ate_confounded_sparse_outcome": ATEDesign(
        ate.confounding_propensity, ate.strong_sparse_linear
    ),
    "ate_binary_sparse_outcome": ATEDesign(dense_propensity, ate.sparse_logit, "binomial"),
    "ate_binary_sparse_treatment": ATEDesign(sparse_propensity, ate.dense_probability, "binomial"),
    "ate_count_sparse_outcome": ATEDesign(dense_propensity, ate.sparse_loglinear, "poisson"),
    "ate_count_sparse_treatment": ATEDesign(sparse_propensity, ate.dense_rate, "poisson"),
    "plm_sparse_outcome": partial(partially_linear, sparse_outcome=True),
    "plm_sparse_treatment": partial(partially_linear, sparse_outcome=False),
    "plm_binary_sparse_outcome": partial(partially_linear, sparse_outcome=True, binary=True),
    "plm_binary_sparse_treatment": partial(partially_linear, sparse_outcome=False, binary=True),
    "late_sparse_outcome": partial(noncompliance, sparse_outcome=True),
    "late_sparse_instrument": partial(noncompliance, sparse_outcome=False),
    "late_one_sided_sparse_outcome": partial(noncompliance, sparse_outcome=True, one_sided=True),
    "late_one_sided_sparse_instrument": partial(
        noncompliance, sparse_outcome=False, one_sided=True
    ),
    "clustered": features.clustered,
    "weighted": features.weighted,
    "fixed_effects": features.fixed_effects,
    "selection_on_gains": ATEDesign(sparse_propensity, ate.selection_on_gains),
    "several_treatments": features.several_treatments,
    "weak_instrument": weak_instrument,
    "nonlinear": ATEDesign(ate.curved_propensity, ate.curved_outcomes),
}
_GENERATORS = _PAPER | _APPROXIMATELY_SPARSE | _EXACTLY_SPARSE

DESIGNS: tuple[str, ...] = tuple(_GENERATORS)


def draw(
    design: str,
    n: int,
    p: int,
    s: int | None = None,
    *,
    random_state: int | np.random.SeedSequence | np.random.Generator,
) -> Sample:
    """Draw one data set from a named design.

    Parameters
    ----------
    design
        One of ``DESIGNS``.
    n, p
        The numbers of rows and of controls, each at least 5.
    s
        The number of controls in the sparse model: by default 10 in the paper's designs and 5 in
        the others. The approximately sparse designs take none.
    random_state
        Anything that `numpy.random.default_rng` accepts.

    Returns
    -------
    Sample
    """
    s = checked_sparsity(design, n, p, s)
    return _GENERATORS[design](n, p, s, np.random.default_rng(random_state))


def checked_sparsity(design: str, n: int, p: int, s: int | None) -> int | None:
    """Check a design's name and sizes, and return ``s`` with its default filled in."""
    if design not in _GENERATORS:
        raise OptionError(f"Unknown design {design!r}. Choose from: {', '.join(DESIGNS)}.")
    for name, size in (("n", n), ("p", p)):
        if not isinstance(size, Integral) or size < MIN_SIZE:
            raise OptionError(f"{name} must be an integer of at least {MIN_SIZE}, not {size!r}.")
    if design in _APPROXIMATELY_SPARSE:
        if s is not None:
            raise OptionError(f"Every control matters in {design!r}, so leave out s={s!r}.")
        return None
    if s is None:
        s = 10 if design in _PAPER else 5
    if not isinstance(s, Integral) or not 1 <= s <= p:
        raise OptionError(f"s must be an integer from 1 to p={p}, not {s!r}.")
    return int(s)
