import io
import sys
from itertools import pairwise

import matplotlib
import numpy as np
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot
from matplotlib.collections import PathCollection
from numpy.testing import assert_allclose

from dcalreg import DCalATE, DCalPLIV
from dcalreg.errors import OptionError
from dcalreg.estimators.output import Balance
from dcalreg.results.plots.coefficients import plot_coefficients
from tests.inference.plain_fits import aipw, linear, panel, trial

PLOTS = {
    "balance": lambda results, ax: results.plot_balance(ax),
    "overlap": lambda results, ax: results.plot_overlap(ax),
    "weights": lambda results, ax: results.plot_weights(ax),
    "contour": lambda results, ax: results.sensitivity().plot(ax),
    "coefficients": lambda results, ax: plot_coefficients(results, ax),
}


def points(ax):
    return [c.get_offsets() for c in ax.collections if isinstance(c, PathCollection)]


@pytest.mark.parametrize("plot", PLOTS)
def test_plots_draw_on_the_axes_given_and_print_names_as_text(plot):
    name = r"_$\oops$ 5%"
    ax = pyplot.subplots()[1]
    assert PLOTS[plot](aipw(name, controls=(name, "b", "c", "d")), ax) is ax
    assert len(pyplot.get_fignums()) == 1
    picture = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(picture, format="svg")
    assert name in picture.getvalue()


@pytest.mark.parametrize("plot", PLOTS)
def test_without_matplotlib_the_error_says_what_to_install(plot, monkeypatch):
    for module in [name for name in sys.modules if name.partition(".")[0] == "matplotlib"]:
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        PLOTS[plot](aipw(), None)


def test_love_plot_of_a_thousand_controls_is_readable_and_complete():
    before, after = np.linspace(1, 0, 1000), np.full(1000, 0.01)
    after[990] = -0.2
    ax = aipw(p=1000, changes={"balance": (Balance("t", before, before, after),)}).plot_balance()
    ax.figure.canvas.draw()
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert (labels[0], labels[-1], len(labels)) == ("x0", "980 other controls", 21)
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    assert not any(upper.overlaps(lower) for upper, lower in pairwise(boxes))
    named_before, other_before, named_after, _ = points(ax)
    assert_allclose(np.sort([*named_before[:, 0], *other_before[:, 0]]), np.sort(before))
    assert named_after[labels.index("x990"), 0] == 0.2


def test_love_plot_of_balanced_controls_names_the_worst_before():
    before, after = np.linspace(1, 0, 40), np.linspace(0, 1e-5, 40)
    ax = aipw(p=40, changes={"balance": (Balance("t", before, before, after),)}).plot_balance()
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert labels[:-1] == [f"x{j}" for j in range(20)]


def test_love_plot_takes_the_worst_subject_unless_told():
    entries = tuple(Balance(name, *np.full((3, 4), size)) for name, size in [("b", 1), ("a", -2)])
    results = aipw(changes={"balance": entries})
    assert_allclose(points(results.plot_balance())[0][:, 0], 2)
    assert_allclose(points(results.plot_balance(subject="b"))[0][:, 0], 1)
    with pytest.raises(OptionError, match=r"one of \['b', 'a'\]"):
        results.plot_balance(subject="c")


def test_histograms_hold_each_arms_rows():
    _, t, _, propensity, _ = trial()
    control, treated = (patch.get_data() for patch in aipw().plot_overlap().patches)
    assert_allclose(treated.values, np.histogram(propensity[t == 1], treated.edges)[0] / t.sum())
    assert_allclose(control.values.sum(), 1)
    counts = [patch.get_data().values.sum() for patch in aipw().plot_weights().patches]
    assert counts == [500 - t.sum(), t.sum()]


def test_linear_models_show_residuals():
    results = linear(panel(), ["t", "w"], ["x"])
    assert_allclose(points(results.plot_overlap(subject="w"))[0][:, 1], results.weights["w"])
    assert results.plot_weights().get_xlabel() == "Residual of t"


def test_coefficient_plot_uses_each_results_own_interval():
    data = panel()
    ours, ols = linear(data, ["t", "w"], cluster=["state"]), smf.ols("y ~ x + t", data).fit()
    ax = plot_coefficients({"ours": ours, "OLS": ols}, alpha=0.1)
    drawn = [np.array(lines.get_segments())[:, :, 0] for lines in ax.collections]
    assert_allclose(drawn[0], ours.conf_int(0.1))
    assert_allclose(drawn[1], ols.conf_int(0.1).loc[["t"]])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["ours", "OLS"]


@pytest.mark.parametrize("confidence", [False, True])
def test_the_null_contour_is_where_the_bound_reaches_it(confidence):
    results = aipw()
    ax = results.sensitivity(null=0.3).plot(confidence=confidence)
    curve = ax.collections[-1].get_paths()[0].vertices
    for cf_d, cf_y in curve[[0, len(curve) // 3, -1]]:
        found = results.sensitivity(cf_y, cf_d)
        reached = found.confidence_bounds if confidence else found.bounds
        assert reached.loc["t", "lower"] == pytest.approx(0.3, abs=1e-3)


def named(before, after, **options):
    results = aipw(p=len(before), changes={"balance": (Balance("t", before, before, after),)})
    return [label.get_text() for label in results.plot_balance(**options).get_yticklabels()]


def test_a_small_leftover_imbalance_takes_no_row_from_a_large_initial_one():
    before, after = np.linspace(0.6, 0, 60), np.linspace(0, 0.05, 60)
    assert named(before, after)[:-1] == [f"x{j}" for j in range(20)]
    assert named(before, after, threshold=0.049)[-3:-1] == ["x58", "x59"]


def test_controls_that_stay_imbalanced_get_up_to_half_the_rows():
    before, after = np.linspace(0.9, 0, 60), np.linspace(0, 0.3, 60)
    assert named(before, after, top=4)[:-1] == ["x0", "x1", "x58", "x59"]


def test_the_rows_of_a_love_plot_are_limited():
    assert len(named(np.ones(4), np.zeros(4), top=10**9)) == 4
    with pytest.raises(OptionError, match="at most 500"):
        named(np.ones(501), np.zeros(501), top=10**9)


def test_labels_name_controls_and_their_interactions():
    results = aipw(controls=("inc", "inc:g[T.a:inc:b]", "age:inc", "age:educ"))
    ax = results.plot_balance(labels={"inc": "Income", "age:inc": "Both", "y": "Wage"})
    expected = {"Income", "Income \N{MULTIPLICATION SIGN} g[T.a:inc:b]", "Both", "age:educ"}
    assert {label.get_text() for label in ax.get_yticklabels()} == expected


@pytest.mark.parametrize("options", [{"labels": ["a"]}, {"threshold": "0.1"}, {"top": 0}])
def test_bad_options_for_a_love_plot_are_refused(options):
    with pytest.raises(OptionError, match=next(iter(options))):
        aipw().plot_balance(**options)


def test_an_arm_whose_weights_are_all_one_is_named_but_not_drawn():
    x, t, y, _, _ = trial()
    ax = DCalATE(y, t, x, estimand="att").fit().plot_weights()
    assert [patch.get_data().values.sum() for patch in ax.patches] == [500 - t.sum()]
    assert "= 1, all weights 1" in ax.get_legend().get_title().get_text()


def test_weights_that_are_all_one_in_every_arm_are_drawn():
    assert len(aipw(changes={"weights": {"t": np.ones(500)}}).plot_weights().patches) == 2


def test_rounding_in_a_combined_instruments_fit_is_not_drawn_as_spread():
    rng = np.random.default_rng(0)
    X, Z, noise = rng.normal(size=(300, 2)), rng.normal(size=(300, 3)), rng.normal(size=(2, 300))
    t = Z.sum(axis=1) + noise[0]
    results = DCalPLIV(t + noise[1], t, X, Z, always=".").fit(iv_method="liml")
    (drawn,) = points(results.plot_overlap())
    assert np.ptp(drawn[:, 0]) == 0 < np.ptp(drawn[:, 1])
