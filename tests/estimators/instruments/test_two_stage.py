"""2SLS, LIML and the jackknife, against linearmodels and against matrices written out in full."""

import numpy as np
import pytest
from linearmodels.iv import IV2SLS, IVGMM, IVLIML
from numpy.testing import assert_allclose
from scipy import sparse, stats

from dcalreg import DataError, DCal, DCalPLIV, OptionError, WeakInstrumentWarning
from dcalreg.estimators.instruments import evidence, projection, two_stage
from tests.estimators.instruments.courts import FOURTEEN, cases, covers, dummies, fit

pytestmark = pytest.mark.filterwarnings("ignore::dcalreg.DCalWarning")
DATA = cases()
LIML, JIVE = {"iv_method": "liml"}, {"iv_method": "jive"}


@pytest.mark.parametrize("instruments", ["z0 + z1 + z2", FOURTEEN, "C(judge)", "C(judge)*z0"])
@pytest.mark.parametrize(("method", "peer"), [("2sls", IV2SLS), ("liml", IVLIML)])
def test_estimates_equal_linearmodels(instruments, method, peer):
    columns = DCal.from_formula(f"y ~ [t ~ {instruments}] | x", DATA)._design.instruments
    known = np.column_stack([DATA[["w", "x", "x2"]].assign(one=1), dummies(DATA, "year")])
    theirs = peer(DATA.y, known, DATA[["t", "s"]], columns.dense().values, weights=DATA.weight)
    theirs = theirs.fit(debiased=True)
    model = {"always": ".", "absorb": "year", "weights": "weight"}
    ours = fit(DATA, instruments, {"iv_method": method}, "w + [t + s", **model)
    assert_allclose(ours.params, theirs.params.iloc[[0, -2, -1]], rtol=1e-9)
    if method == "2sls":
        assert_allclose(ours.bse, theirs.std_errors.iloc[[0, -2, -1]], rtol=1e-8)


def projections(data, instruments, controls, weights):
    """W, P and M, and the outcome and treatment after the controls."""
    root = np.sqrt(weights.to_numpy())[:, None]
    known = np.column_stack([np.ones(len(data)), data[["x", "x2"]], *controls]) * root
    both = np.column_stack([known, instruments * root])
    W, H = (each @ np.linalg.pinv(each, 1e-10) for each in (known, both))
    values = data[["y", "t"]].to_numpy() * root
    return W, H - W, np.eye(len(H)) - H, *(values - W @ values).T


def test_classical_liml_errors_are_bekkers():
    _, P, M, y, t = projections(DATA, dummies(DATA, "judge"), [], DATA.weight * 0 + 1)
    ours = fit(DATA, "C(judge)", LIML | {"cov_type": "nonrobust"}, always=".")
    e = y - ours.params.item() * t
    share, purged = e @ P @ e / (e @ e), t - e * (e @ t) / (e @ e)
    middle = (1 - share) ** 2 * purged @ P @ purged + share**2 * purged @ M @ purged
    variance = e @ e / ours.df_resid * middle / (t @ P @ t - share * t @ t) ** 2
    assert ours.bse.item() == pytest.approx(np.sqrt(variance))


@pytest.mark.parametrize("cluster", [None, "day"])
@pytest.mark.parametrize("absorb", [["court"], ["court", "year"], ["day"]])
@pytest.mark.parametrize("judges", [True, False])
def test_the_jackknife_is_its_definition(cluster, absorb, judges):
    data = cases(n=400)
    instruments = dummies(data, "judge") if judges else data.filter(like="z").to_numpy()
    W, P, M, y, t = projections(data, instruments, [dummies(data, a) for a in absorb], data.weight)
    units = np.arange(400) if cluster is None else data[cluster].to_numpy()
    same = units[:, None] == units
    C = P - (P * same) @ np.linalg.pinv(M * same, 1e-9) @ M
    assert np.abs(C * same).max() < 1e-9
    model = {"always": ".", "absorb": absorb, "cluster": cluster, "weights": "weight"}
    ours = fit(data, "C(judge)" if judges else FOURTEEN, JIVE, **model)
    assert ours.params.item() == pytest.approx(y @ C @ t / (t @ C @ t), rel=1e-8)

    sums = 1.0 * (np.unique(units)[:, None] == units)
    e = y - ours.params.item() * t
    pairs = sums @ (e[:, None] * C * t) @ sums.T
    scores = sums @ (e * (C @ t) + t * (C.T @ e))
    variance = (scores @ scores - np.sum(pairs * (pairs + pairs.T))) / (t @ C @ t) ** 2
    # Only the small-sample correction differs, and the instrument's own fit on the controls.
    uncorrected = ours.influence.groupby(units).sum().pow(2).sum().item() / 400**2
    assert uncorrected == pytest.approx(variance, rel=0.03)
    # The set ends where the jackknife statistic, less an allowance for the controls, is critical.
    m = round(np.trace(P))
    critical = (stats.chi2.isf(0.05, m) - m) / np.sqrt(2 * m)
    fitted = P @ t
    allowance = 1 - fitted @ (W * same) @ fitted / (fitted @ fitted)
    for e in (y - end * t for end in ours.weak_iv_conf_set()[0]):
        pairs = sums @ (e[:, None] * C * e) @ sums.T
        statistic = pairs.sum() / np.sqrt(np.sum(pairs * (pairs + pairs.T)))
        assert statistic * allowance == pytest.approx(critical, rel=1e-5)


def test_judges_who_heard_one_case_add_no_bias():
    data = DATA.assign(judge=np.where(DATA.index < 150, 100 + DATA.index, DATA.judge))
    errors = []
    for seed in range(6):
        u = np.random.default_rng(seed).normal(size=len(data))
        t = DATA.t - DATA.u + 2 * u
        both = data.assign(t=t, y=t + 2 * u + DATA.e * 0.1)
        errors.append(
            [fit(both, "C(judge)", o, absorb="court").params.item() - 1 for o in ({}, JIVE)]
        )
    two_stage, jackknife = np.mean(errors, axis=0)
    assert two_stage > 0.3 and abs(jackknife) < 0.1


@pytest.mark.parametrize("cluster", [None, "day"])
def test_the_amount_of_detail_changes_no_number(cluster, monkeypatch):
    def run():
        options = {"absorb": ["court", "year"], "cluster": cluster, "weights": "weight"}
        return fit(DATA, "C(judge)", LIML, **options)

    by_row = run()
    monkeypatch.setattr(evidence, "MOST_BY_ROW", 5)
    monkeypatch.setattr(evidence, "_SMALL", 0)
    listed = run()
    assert_allclose(listed.first_stage, by_row.first_stage, rtol=1e-6)
    with pytest.raises(OptionError, match="not kept"):
        listed.get_robustcov_results("HC0")
    monkeypatch.setattr(two_stage, "MOST_LISTED", 5)
    unlisted = run()
    assert unlisted.first_stage.index.tolist() == [("t", "all 30")]
    assert "n/a" in str(unlisted.summary()) and "nan" not in str(unlisted.summary())
    for other in (listed, unlisted):
        assert_allclose(other.summary_frame(), by_row.summary_frame())
        assert_allclose(
            other.first_stage["effective F"].iloc[0], by_row.first_stage["effective F"].iloc[0]
        )
        assert_allclose(other.weak_iv_conf_set(), by_row.weak_iv_conf_set())


def test_large_crossed_fixed_effects_are_absorbed_without_their_leverage(monkeypatch):
    whole = fit(DATA, "C(judge)", LIML, absorb=["town", "year"])
    monkeypatch.setattr(projection, "_CHEAP", 0)
    absorbed = fit(DATA, "C(judge)", LIML, absorb=["town", "year"])
    assert_allclose(absorbed.summary_frame(), whole.summary_frame(), rtol=1e-6)
    assert_allclose(absorbed.first_stage, whole.first_stage, rtol=1e-6)
    with pytest.warns(WeakInstrumentWarning, match="may be too small"):
        absorbed.weak_iv_conf_set()


def test_dummies_stay_sparse_however_they_come():
    data = cases(n=4000, judges=1000).assign(year=lambda d: d.court * 2 + d.half)
    Z = sparse.csc_array(dummies(data, "judge"))
    by_formula = DCal.from_formula("y ~ [t ~ C(judge)] | x", data, absorb="year")
    by_array = DCalPLIV(data.y, data.t, data[["x"]], Z, absorb=data.year)
    assert sparse.issparse(by_formula._design.instruments.values)
    first, second = by_formula.fit(**JIVE), by_array.fit(**JIVE)
    assert_allclose(first.summary_frame(), second.summary_frame())
    assert abs(first.params.item() - 1) < 3 * first.bse.item()
    assert by_formula.fit().params.item() > 1 + 4 * first.bse.item()


def test_random_signs_stand_in_for_many_rows(monkeypatch):
    probed = fit(DATA, "C(judge)", JIVE)
    monkeypatch.setattr(projection, "_MOST_PROBES", len(DATA))
    exact = fit(DATA, "C(judge)", JIVE)
    assert probed.bse.item() != exact.bse.item() == pytest.approx(probed.bse.item(), rel=0.005)
    assert_allclose(
        probed.weak_iv_conf_set(), exact.weak_iv_conf_set(), atol=0.1 * exact.bse.item()
    )


def test_order_units_and_origin_change_nothing():
    data = cases(n=900)
    plain = fit(data, "C(judge)", JIVE, always=".")
    moved = data.assign(y=1e6 * data.y + 1e7, t=5 - data.t).sample(frac=1, random_state=0)
    other = fit(moved, "C(judge)", JIVE, always=".")
    assert_allclose(other.bse / 1e6, plain.bse, rtol=1e-7)
    assert_allclose(np.array(other.weak_iv_conf_set())[:, ::-1] / -1e6, plain.weak_iv_conf_set())


@pytest.mark.parametrize("instruments", ["z0 + z1 + z2", FOURTEEN])
@pytest.mark.parametrize("cluster", [None, "day"])
def test_the_effective_f_is_montiel_olea_and_pfluegers(instruments, cluster):
    Z, known = DATA[instruments.split(" + ")], DATA[["x", "x2"]].assign(one=1)
    options = {"cov_type": "clustered", "clusters": DATA[cluster]} if cluster else {}
    stage = IV2SLS(DATA.t, known.join(Z), None, None).fit(debiased=True, **options)
    left = Z.to_numpy() - known.to_numpy() @ np.linalg.lstsq(known, Z)[0]
    slopes, gram = stage.params[Z.columns].to_numpy(), left.T @ left
    expected = slopes @ gram @ slopes / np.trace(stage.cov.loc[Z.columns, Z.columns] @ gram)
    ours = fit(DATA, instruments, always=".", cluster=cluster).first_stage
    assert_allclose(ours["effective F"], expected)
    assert_allclose(ours["std err"], stage.std_errors[Z.columns])


def test_overidentification_is_hansens_and_sargans():
    formula = "y ~ 1 + x + x2 + [t ~ z0 + z1 + z2]"
    theirs = IV2SLS.from_formula(formula, DATA).fit()
    clustered = IVGMM.from_formula(formula, DATA, weight_type="clustered", clusters=DATA.day).fit()
    for options, cluster, expected in (
        ({}, None, theirs.wooldridge_overid),
        ({"cov_type": "nonrobust"}, None, theirs.sargan),
        ({}, "day", clustered.j_stat),
    ):
        ours = fit(DATA, "z0 + z1 + z2", options, always=".", cluster=cluster).overid_test()
        assert (ours.statistic, ours.pvalue) == pytest.approx((expected.stat, expected.pval))
    invalid = DATA.assign(y=DATA.y + (DATA.judge < 5))
    assert fit(invalid, "C(judge)", JIVE).overid_test().pvalue < 1e-3
    assert fit(DATA, "C(judge)", JIVE).overid_test().pvalue > 0.05
    with pytest.raises(OptionError, match="more instruments"):
        fit(DATA, "z0").overid_test()


def test_the_classical_set_of_many_instruments_is_the_f_tests():
    ours = fit(DATA, FOURTEEN, {"cov_type": "nonrobust"}, always=".")
    _, P, M, y, t = projections(DATA, DATA.filter(like="z").to_numpy(), [], DATA.weight * 0 + 1)
    for e in (y - end * t for end in ours.weak_iv_conf_set()[0]):
        assert stats.f.sf(e @ P @ e / 14 / (e @ M @ e / 583), 14, 583) == pytest.approx(0.05)


@pytest.mark.parametrize(("m", "clusters"), [(20, 50), (20, 15), (4, 10)])
def test_the_set_keeps_its_size(m, clusters):
    covered = 0
    for rng in map(np.random.default_rng, range(40)):
        g = np.arange(200) % clusters
        values = rng.normal(size=(200, m + 3)) + rng.normal(size=(clusters, m + 3))[g]
        (x, u, e), Z = values.T[:3], values[:, 3:]
        model = DCalPLIV(u + x + 0.8 * u + 0.6 * e, u + x, x, Z, always=".", cluster=g)
        covered += covers(model.fit())
    assert covered >= 35


def test_controls_that_only_the_instruments_reveal_are_fitted():
    rng = np.random.default_rng(0)
    X, own, (u, e) = (
        rng.normal(size=(400, 300)),
        rng.normal(size=(400, 20)),
        rng.normal(size=(2, 400)),
    )
    confounder = 0.15 * X[:, :20].sum(axis=1)
    t = 0.2 * own.sum(axis=1) + confounder + u
    results = DCalPLIV(t + confounder + 0.7 * (u + e), t, X, own + 0.7 * X[:, :20]).fit(**JIVE)
    assert covers(results) and abs(results.params.item() - 1) < 2 * results.bse.item()


def test_controls_that_would_use_up_the_clusters_are_selected():
    rng, g = np.random.default_rng(0), np.arange(1200) // 30
    X, Z = rng.normal(size=(40, 30))[g], rng.normal(size=(40, 12))[g]
    u, e = rng.normal(size=(2, 1200))
    t = Z.sum(axis=1) + X[:, 0] + u
    results = DCalPLIV(t + X[:, 0] + u + e, t, X, Z, cluster=g).fit(n_rep=1)
    assert covers(results) and results.bse.item() < 0.05


def notes(results):
    return " ".join(results._record.description.notes)


def test_the_bias_of_2sls_is_named_and_measured():
    rng = np.random.default_rng(0)
    Z, (u, e) = rng.normal(size=(1000, 40)), rng.normal(size=(2, 1000))
    t = 0.12 * Z.sum(axis=1) + u
    model = DCalPLIV(t + 0.9 * u + 0.4 * e, t, None, Z)
    with pytest.warns(WeakInstrumentWarning, match=r"2SLS pulls .* \+0\.0[456].*iv_method='jive'"):
        assert model.fit().first_stage["effective F"].iloc[0] > 10
    assert not notes(model.fit(**JIVE)) and not notes(model.fit(**LIML))
    assert not notes(DCalPLIV(t + e, t, None, Z).fit())


def test_liml_warns_where_clusters_bias_it():
    rng, g = np.random.default_rng(1), np.arange(3000) // 10
    Z, shared, (u, e) = (
        rng.normal(size=(300, 60))[g],
        rng.normal(size=300)[g],
        rng.normal(size=(2, 3000)),
    )
    t = 0.12 * Z.sum(axis=1) + shared + 2 * u
    model = DCalPLIV(t + shared - 2 * u + e, t, None, Z, cluster=g)
    liml, jive = model.fit(**LIML), model.fit(**JIVE)
    assert "LIML is biased" in notes(liml) and liml.params.item() > 1 + 2 * liml.bse.item()
    assert abs(jive.params.item() - 1) < 2 * jive.bse.item()


@pytest.mark.parametrize("judges", [8, 40, 100])
def test_instruments_that_are_the_clusters(judges):
    data = cases(judges=judges)
    with pytest.warns(WeakInstrumentWarning, match="cannot be measured"):
        results = fit(data, "C(judge)", cluster="judge")
    assert results.first_stage[["std err", "F", "P>F", "effective F"]].isna().all(axis=None)
    assert "n/a" in str(results.summary())
    with pytest.raises(OptionError, match="fit the clusters"):
        results.weak_iv_conf_set()
    with pytest.raises(DataError, match="one cluster or row only"):
        fit(data, "C(judge)", JIVE, cluster="judge")


def test_spare_instruments_are_left_out_and_too_many_refused():
    data = DATA.assign(total=(DATA.z0 + DATA.z1).round(4), copy=2 * DATA.x, fixed=DATA.court * 0.1)
    spare = fit(data, FOURTEEN + " + total + copy + fixed", LIML, absorb="court")
    assert_allclose(spare.params, fit(data, FOURTEEN, LIML, absorb="court").params)
    assert all(repr(name) in notes(spare) for name in ("total", "copy", "fixed"))
    with pytest.raises(DataError, match="iv_method='lasso'"):
        fit(data[:16], FOURTEEN, LIML)
    with pytest.raises(DataError, match="leave 0 independent"):
        fit(data, "C(court)", JIVE, absorb="judge")


@pytest.mark.parametrize("absorb", [None, np.arange(600) % 20])
def test_combined_instruments_keep_their_own_columns_by_row(absorb):
    rng = np.random.default_rng(0)
    X, Z, noise = rng.normal(size=(600, 3)), rng.normal(size=(600, 12)), rng.normal(size=(2, 600))
    Z += X[:, :1]
    t = Z.sum(axis=1) + noise[0]
    many, few = (
        DCalPLIV(t + noise[1], t, X, each, always=".", absorb=absorb).fit()
        for each in (Z, Z[:, :2])
    )
    dummies = np.ones((600, 1)) if absorb is None else np.eye(20)[absorb]
    controls = np.hstack([X, dummies])
    left = Z[:, 0] - controls @ np.linalg.lstsq(controls, Z[:, 0])[0]
    assert_allclose(many.weights["z1"], left, atol=1e-8)
    assert set(few.nuisance) < set(many.nuisance)
    assert_allclose(many.nuisance["E[z1]"], Z[:, 0] - left - _absorbed(Z[:, 0], absorb), atol=1e-8)


def _absorbed(values, groups):
    return 0 if groups is None else (np.bincount(groups, values) / np.bincount(groups))[groups]
