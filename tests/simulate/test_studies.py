"""Every study's fits run on the real models, and are scored against the right truth."""

from dataclasses import replace

import numpy as np
import pytest

import dcalreg
from dcalreg.simulate import Cell, run, summarize
from dcalreg.simulate.cell import draw_cell
from dcalreg.simulate.runner import run_experiments
from dcalreg.simulate.studies import STUDIES


def shrunk(name):
    """One small draw for each design of a study, and only the first if it has many fits."""
    by_design = {
        e.cell.name: replace(e, cell=Cell(e.cell.design, 400, 10), draws=1)
        for e in STUDIES[name].experiments()
    }
    return list(by_design.values())[: 1 if name == "rivals" else None]


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_runs(name):
    draws = run_experiments(shrunk(name), 0, None)
    assert set(draws["error"]) == {""}
    assert (draws["length"] > 0).all()
    sound = draws[draws["fit"].isin(["dcal", "coef"]) & (draws["design"] != "weak_instrument")]
    assert (abs(sound["estimate"] - sound["truth"]) < 5 * sound["se"]).all()
    assert summarize(draws)["rmse"].notna().all()


@pytest.mark.filterwarnings("ignore::dcalreg.OverlapWarning", "ignore::dcalreg.InfluenceWarning")
def test_one_fit_gives_the_mean_and_the_contrast():
    cell = Cell("sparse_or", 200, 20)
    draws = run(cell, {"dcal": {"estimand": "means", "target": "sample"}}, draws=1)
    scores = draws.set_index("estimand")
    sample = draw_cell(cell, 0, 0)
    results = dcalreg.DCalATE(sample.y, sample.t, sample.X, estimand="means").fit(target="sample")
    mean, contrast = scores.loc["sample_mean1"], scores.loc["sample_ate"]
    assert mean["truth"] == pytest.approx(sample.oracle["outcome1"].mean())
    assert mean["estimate"] == pytest.approx(results.params["t[1]"])
    assert mean["se"] == pytest.approx(results.bse["t[1]"])
    test = results.t_test(np.array([[-1.0, 1.0]]))
    assert contrast["estimate"] == pytest.approx(np.ravel(test.effect)[0])
    assert contrast["se"] == pytest.approx(np.ravel(test.sd)[0])


def test_clusters_reach_the_model_and_its_interval():
    cell = Cell("clustered", 500, 10)
    sample = draw_cell(cell, 0, 0)
    results = dcalreg.DCalATE(sample.y, sample.t, sample.X, cluster=sample.cluster).fit()
    lower, upper = results.conf_int().iloc[0]
    assert run(cell, draws=1)["length"].item() == pytest.approx(upper - lower)


def test_a_bad_option_is_a_recorded_failure():
    draws = run(Cell("plm_sparse_outcome", 100, 10), {"typo": {"method": "dcl"}}, draws=1)
    assert draws["error"].item().startswith("OptionError")
