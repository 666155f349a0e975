"""The study of `DCalDiD`: its cells, and how a fit is scored."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import dcalreg
from dcalreg._typing import FloatArray
from dcalreg.simulate.cell import Cell
from dcalreg.simulate.designs import indices
from dcalreg.simulate.designs.did import DiDDesign, PanelSample, sparse_trend
from dcalreg.simulate.designs.sample import Sample
from dcalreg.simulate.runner import Experiment
from dcalreg.simulate.scoring import Score, Scores

DRAWS = 200
_SPARSITY = 5
_CASES = {
    "sparse_trend": (indices.dense_propensity, sparse_trend),
    "sparse_adoption": (indices.sparse_propensity, indices.dense_surface),
}
_SIZES = {"panel": ((300, 400), (1000, 30)), "sections": ((300, 400), (600, 30))}


def did_cells() -> list[Cell]:
    return [
        Cell(DiDDesign(*models, kind == "panel"), n, p, _SPARSITY, f"{kind}_{case}")
        for kind, sizes in _SIZES.items()
        for case, models in _CASES.items()
        for n, p in sizes
    ]


def did_experiments() -> list[Experiment]:
    return [Experiment(cell, {"dcal": DiDFit()}, DRAWS) for cell in did_cells()]


@dataclass(frozen=True)
class DiDFit:
    """Fit `DCalDiD` with these options of ``fit``."""

    options: Mapping[str, Any] = field(default_factory=dict)

    def __call__(self, sample: Sample) -> Scores:
        assert isinstance(sample, PanelSample)
        model = dcalreg.DCalDiD(sample.y, sample.t, sample.X, time=sample.time, unit=sample.unit)
        results = model.fit(**self.options)
        band = results.aggregate("event").conf_int(joint=True).to_numpy()
        limits = results.conf_int().to_numpy()
        return score_did(sample, results.params.item(), results.bse.item(), limits, band)


def score_did(
    sample: Sample, estimate: float, se: float, limits: FloatArray, band: FloatArray
) -> Scores:
    """Score the overall effect's limits, shape (1, 2), and the band over event times, (3, 2)."""
    overall, *events = sample.truth.values()

    def score(truth: FloatArray, ends: FloatArray) -> Score:
        covered = bool(np.all((ends[:, 0] <= truth) & (truth <= ends[:, 1])))
        return Score(overall, float(estimate), float(se), covered, float(np.diff(ends).mean()))

    return {
        "overall": score(np.array([overall]), limits),
        "events, joint": score(np.array(events), band),
    }
