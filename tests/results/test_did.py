"""What the results of a difference in differences offer."""

import pickle

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

import dcalreg
from dcalreg import DCalATE, FewClustersWarning, OptionError
from tests.models.did.panels import did, panel

matplotlib.use("Agg")
DATA = panel(periods=5).rename(index="row {}".format)


@pytest.fixture(scope="module")
def results():
    return did(DATA, "y ~ g | x + z", base_period="universal").fit()


def test_the_pretrend_test_is_a_wald_test_of_the_earlier_cells(results):
    cells = results.aggregate("cell", window=(-9, -1))
    values = cells.params.to_numpy()
    statistic = values @ np.linalg.solve(cells.cov_params(), values) / 3
    assert results.pretrend_test().pvalue == pytest.approx(stats.f.sf(statistic, 3, 139))
    one = results.pretrend_test("event", window=(-2, 0))
    assert one.pvalue == pytest.approx(results.aggregate("event").pvalues["event[-2]"])
    drifting = DATA.assign(y=DATA.y + (DATA.g > 0) * (DATA.year - 2001))
    assert did(drifting).fit().pretrend_test().pvalue < 1e-6


def test_anticipation_is_neither_tested_nor_averaged():
    early = DATA.assign(y=DATA.y + 9 * (DATA.year == DATA.g - 1))
    clean, moved = (did(data, anticipation=1).fit() for data in (DATA, early))
    assert_allclose(moved.params, clean.params)
    assert moved.pretrend_test().pvalue == pytest.approx(clean.pretrend_test().pvalue)
    assert moved.aggregate("event").params["event[-1]"] > 8


def test_averages_are_results_with_tests_bands_and_tables(results):
    events = results.aggregate("event")
    assert list(events.params.index) == [f"event[{e}]" for e in (-3, -2, 0, 1, 2)]
    assert events.wald_test("event[0] = event[2]").pvalue < 0.01
    assert (events.conf_int(joint=True)[1] > events.conf_int()[1]).all()
    assert_allclose(events.aggregate("overall").summary_frame(), results.summary_frame())
    assert "Mean over event times 0 to 2" in str(events.summary(xname=list("abcde")))
    assert "cohort[2004]" in str(dcalreg.compare([results, results.aggregate("cohort")]))


def test_values_by_row_keep_the_callers_labels(results):
    totals = results.influence["g"].groupby(DATA.id).sum() / len(DATA)
    assert np.sqrt(totals @ totals * 140 / 139) == pytest.approx(results.bse.item())
    weights = results.weights["cohort[2003]:time[2004]"]
    rows = DATA.loc[weights.index]
    assert set(rows.year) == {2004}
    assert set(rows.g) == {0, 2003}
    means = (rows.x * weights).groupby(rows.g).sum() / weights.groupby(rows.g).sum()
    after = results.balance_table().loc[("cohort[2003]:time[2004]", "x"), "after"]
    spread = np.sqrt(rows.groupby("g").x.var(ddof=0).mean())
    assert after == pytest.approx((means[2003] - means[0]) / spread)
    assert results.most_influential().index.name == "id"


def test_saved_results_aggregate_as_before(results, tmp_path):
    results.save(tmp_path / "fit")
    results.aggregate("event", window=(0, 1)).save(tmp_path / "events")
    loaded = dcalreg.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.nuisance, results.nuisance)
    twins = [pickle.loads(pickle.dumps(results)), loaded.remove_data()]
    for twin in [*twins, dcalreg.load(tmp_path / "events")]:
        assert str(twin.aggregate("time").summary()) == str(results.aggregate("time").summary())


def test_an_average_of_one_treated_unit_gets_no_standard_error():
    results = did(panel({0: 40, 2002: 1, 2003: 4, 2005: 20}, periods=5)).fit()
    with pytest.warns(FewClustersWarning, match=r"cohort\[2002\] = .*cohort\[2003\] \(4\)") as seen:
        cohorts = results.aggregate("cohort")
    assert len(seen) == 1
    assert list(cohorts.params.index) == ["cohort[2003]", "cohort[2005]"]
    assert "too few clusters to test every cell" in str(results.summary())
    with pytest.warns(FewClustersWarning, match="rejects too often"):
        results.pretrend_test()


def test_the_event_study_shows_the_estimates_and_their_limits(results):
    events = results.aggregate("event", window=(-2, 1))
    ax = events.plot_event_study()
    points = np.vstack([line.get_xydata() for line in ax.lines[:3]])
    assert_allclose(points, [*zip((-2, 0, 1), events.params, strict=True), (-1, 0)])
    for start, joint in enumerate((True, False)):
        drawn = np.vstack([lines.get_segments() for lines in ax.collections[start::2]])
        assert_allclose(drawn[:, :, 1], events.conf_int(joint=joint))
    assert len(results.plot_event_study(joint=False).collections) == 2
    for plot in (results.plot_overlap, results.plot_weights):
        assert plot(subject="cohort[2004]:time[2005]").get_title() == "cohort[2004]:time[2005]"
    pyplot.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.aggregate("group"), "one of 'overall', 'event'"),
        (lambda r: r.aggregate("cohort", window=(0, 1)), "leave it out"),
        (lambda r: r.aggregate("event", window=3), "first and last"),
        (lambda r: r.aggregate("event", window=(7, 9)), "from -3 to 2"),
        (lambda r: r.pretrend_test(window=(0, 1)), "no pre-trend"),
        (lambda r: r.aggregate("event").influence, "does not keep"),
        (lambda r: r.resid, "each cell has its own fits"),
        (lambda r: r.sensitivity(), "averages many"),
        (lambda r: r.get_robustcov_results(), "new fit"),
        (lambda r: DCalATE(DATA.y, DATA.on).fit().aggregate(), "Use DCalDiD"),
    ],
)
def test_what_does_not_apply_says_why(results, call, message):
    with pytest.raises(OptionError, match=message):
        call(results)
