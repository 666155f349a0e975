"""Program 9 against a second statement of it, and against a general nonlinear solver."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, special

from dcalreg.calibration.coef.program import calibrate_propensity, calibrate_treatment
from dcalreg.calibration.coef.sample import MainSample
from dcalreg.nuisance.links import IDENTITY, LOGIT, PROBIT
from dcalreg.solvers.matrix import DenseMatrix

CURVES = {"logit": special.expit, "probit": special.ndtr, "identity": lambda index: index}


class Case:
    """A main sample with a poor initial fit, and the paper's constraints written out plainly."""

    def __init__(self, link, seed, n=70, p=6, exact=0, linear=False):
        rng = np.random.default_rng(seed)
        self.link, self.linear, self.curve = link, linear, CURVES[link.name]
        self.X = np.column_stack([np.ones(n), rng.normal(size=(n, p - 1))])
        signal = 0.7 * self.X[:, 1] - 0.5 * self.X[:, -1]
        self.t = signal + rng.normal(size=n)
        if link is not IDENTITY:
            self.t = (signal > rng.logistic(size=n)).astype(float)
        self.index = 0.2 * self.X[:, 1]
        self.mass = rng.uniform(0.7, 1.3, n)
        self.mass /= self.mass.sum()
        self.slope = np.ones(n) if linear else np.exp(0.3 * self.X[:, 1])
        self.mu = self.X[:, 1] + 0.5 * rng.normal(size=n)
        self.exact = np.arange(p) < exact
        controls = DenseMatrix(self.X.T.copy())
        self.sample = MainSample(controls, self.mass, self.exact, [self.slope], [self.mu], (), seed)

    def solve(self, tolerance, cap):
        if self.linear:
            options = {"bound": cap, "centre": self.t.mean(), "spread": self.t.std()}
            return calibrate_treatment(
                self.sample, self.t, self.index, self.link, tolerance=tolerance, **options
            )
        options = {"max_weight": cap, "trimmed": np.clip(self.curve(self.index), 0.45, 0.55)}
        return calibrate_propensity(
            self.sample, self.t == 1, self.index, self.link, tolerance=tolerance, **options
        )

    def padded(self, width):
        n, p = self.X.shape
        synthetic = np.random.default_rng(self.sample.seed).uniform(-1, 1, (width - p, n))
        return np.column_stack([self.X, synthetic.T])

    def fit(self, move):
        # A continuous treatment's coefficients move in units of its initial residual.
        unit = np.sqrt(self.mass @ (self.t - self.index) ** 2) if self.link is IDENTITY else 1.0
        return self.curve(self.index + unit * self.padded(move.size) @ move)

    def slack(self, move, tolerance, cap):
        """Each constraint's room, by its number in the paper: none may be negative."""
        (n, p), mass, t, fit = self.X.shape, self.mass, self.t, self.fit(move)
        if self.linear:
            residual, unit = t - fit, np.sqrt(mass @ (t - self.curve(self.index)) ** 2)
        else:
            residual, unit = t / fit - 1, np.sqrt(1 / (mass @ t) - 1)
        eta1, eta2 = tolerance * unit * np.sqrt(np.log([p, max(p, n)]) * (mass @ mass))

        def room(tests, eta):
            moments, allowed = (mass * residual) @ tests, eta * np.sqrt(mass @ tests**2)
            return np.r_[allowed - moments, allowed + moments]

        slack = {
            "9b": room(self.slope[:, None] * self.X, eta1),
            "9c": room(self.mu[:, None], eta1),
            "9d": room(self.padded(move.size), eta2),
            "exact": room(self.X[:, self.exact], 0.0),
        }
        if not self.linear:
            return slack | {"9e": cap - 1 / fit[t == 1]}
        centred = fit - t.mean()
        return slack | {
            "14a": np.r_[cap * t.std() - centred, cap * t.std() + centred],
            "15, fit": room(centred[:, None], eta1),
            "15, variance": np.array([mass @ residual**2 - unit**2 / cap]),
        }

    def check(self, solved, tolerance, cap):
        """Assert every constraint, and return the names of those that bind."""
        fit = self.fit(solved.move)
        expected = self.t - fit if self.linear else 1 / fit[self.t == 1]
        np.testing.assert_allclose(solved.values, expected, atol=1e-9)
        least = {k: v.min(initial=1.0) for k, v in self.slack(solved.move, tolerance, cap).items()}
        assert min(least.values()) > -1e-6, least
        return {name for name, room in least.items() if room < 1e-6}

    def general_optimum(self, move, tolerance, cap):
        width = move.size

        def slack(parts):
            rooms = self.slack(parts[:width] - parts[width:], tolerance, cap)
            return np.concatenate(list(rooms.values()))

        # The program is not convex, and SLSQP often stalls, so it gets several starts, ours too.
        ours = np.maximum(np.r_[move, -move], 0)
        found = [
            optimize.minimize(
                np.sum,
                start,
                jac=np.ones_like,
                bounds=[(0, 3)] * (2 * width),
                constraints={"type": "ineq", "fun": slack},
                method="SLSQP",
                options={"ftol": 1e-9, "maxiter": 100},
            )
            for start in (ours, *np.random.default_rng(0).uniform(0, 0.3, (4, 2 * width)))
        ]
        return min((each.fun for each in found if slack(each.x).min() > -1e-6), default=np.inf)


MODELS = [(LOGIT, False), (PROBIT, False), (IDENTITY, True), (LOGIT, True), (PROBIT, True)]
each_model = pytest.mark.parametrize(
    ("link", "linear"), MODELS, ids=lambda value: getattr(value, "name", None)
)


@each_model
@pytest.mark.parametrize("seed", range(4))
def test_the_objective_is_that_of_a_general_solver(link, linear, seed):
    case = Case(link, seed, linear=linear, exact=2 * (seed == 3))
    solved = case.solve(0.5, 20.0)
    best = case.general_optimum(solved.move, 0.5, 20.0)
    assert solved.status == ("optimal" if np.isfinite(best) else "infeasible")
    if np.isfinite(best):
        assert case.check(solved, 0.5, 20.0)
        assert np.abs(solved.move).sum() == pytest.approx(best, rel=2e-4)


@each_model
def test_more_columns_than_rows(link, linear):
    case = Case(link, 1, n=50, p=80, linear=linear)
    solved = case.solve(0.9, 20.0)
    assert solved.status in ("optimal", "feasible")
    assert solved.move.size == 80
    assert case.check(solved, 0.9, 20.0)


@pytest.mark.parametrize(
    ("constraint", "link", "linear", "tolerance", "cap"),
    [
        ("9b", LOGIT, False, 0.5, 20.0),
        ("9c", LOGIT, False, 0.5, 20.0),
        ("9d", PROBIT, False, 0.3, 20.0),
        ("9e", LOGIT, False, 0.8, 3.0),
        ("14a", IDENTITY, True, 1.0, 1.3),
        ("15, fit", IDENTITY, True, 0.5, 20.0),
        ("15, variance", IDENTITY, True, 1.0, 1.3),
    ],
)
def test_each_constraint_can_bind(constraint, link, linear, tolerance, cap):
    binding = set()
    for seed in range(6):
        case = Case(link, seed, linear=linear)
        solved = case.solve(tolerance, cap)
        if solved.status != "infeasible":
            binding |= case.check(solved, tolerance, cap)
        if constraint in binding:
            break
    assert constraint in binding


@each_model
def test_a_feasible_initial_fit_is_untouched(link, linear):
    case = Case(link, 0, linear=linear)
    solved = case.solve(10.0, 20.0)
    assert solved.status == "not needed"
    assert not solved.move.any()
    assert not case.check(solved, 10.0, 20.0)


def test_an_infeasible_program_keeps_the_trimmed_fit():
    case = Case(LOGIT, 0)
    solved = case.solve(0.5, 1.2)
    assert solved.status == "infeasible"
    assert solved.violation > 0.1
    kept = np.clip(special.expit(case.index), 0.45, 0.55)
    np.testing.assert_array_equal(solved.values, 1 / kept[case.t == 1])


def test_synthetic_covariates_are_made_only_for_feasibility():
    case = Case(IDENTITY, 0, p=2, linear=True)
    assert case.solve(1.0, 20.0).move.size == 2
    # Two coefficients cannot also balance a correction that follows the treatment's own noise.
    case.mu = case.t - case.X @ np.linalg.lstsq(case.X, case.t)[0] + case.mu
    case.sample = replace(case.sample, corrections=[case.mu])
    solved = case.solve(1.0, 20.0)
    assert 2 < solved.move.size <= 70
    assert solved.move[2:].any()
    assert case.check(solved, 1.0, 20.0)


@pytest.mark.parametrize(("n", "widths"), [(5, [6]), (70, [6, 22, 70]), (5000, [6, 22, 134, 1030])])
def test_padding_never_makes_a_square_matrix_of_tall_data(n, widths):
    case = Case(LOGIT, 0, n=n)
    assert [each.design.shape[1] for each in case.sample.paddings(1.0, case.t)] == widths


def test_copies_of_a_row_in_one_cluster_do_not_tighten_the_tolerance():
    case = Case(LOGIT, 0)
    copies = np.repeat(np.arange(70), 4)
    repeated = MainSample(
        case.sample.controls.take_rows(copies),
        case.mass[copies] / 4,
        case.exact,
        [np.ones(280)],
        [],
        [copies],
        0,
    )
    single = replace(case.sample, factors=[np.ones(70)], corrections=[])
    np.testing.assert_allclose(
        next(repeated.paddings(1.0, case.t[copies] - 0.5)).bound,
        next(single.paddings(1.0, case.t - 0.5)).bound,
    )
