"""The course of one call of ``fit``: each group's rows are prepared, estimated and checked."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dcalreg._parallel import Workers
from dcalreg._typing import IntArray
from dcalreg.design import Design, Factor
from dcalreg.errors import DataError
from dcalreg.estimators.by_groups import join_groups
from dcalreg.estimators.options import FitOptions
from dcalreg.estimators.output import Fit
from dcalreg.estimators.setting import Caution, Setting
from dcalreg.models.compatibility import ModelTraits
from dcalreg.models.fitting import checks
from dcalreg.models.fitting.preparation import prepare
from dcalreg.models.fitting.splitting import Block, SplitPlan
from dcalreg.models.fitting.wild_values import wild_value_cautions
from dcalreg.nuisance.features import Features
from dcalreg.nuisance.folds import without_gaps

# Estimates on the given rows, for which the setting was made.
Estimator = Callable[[Setting, IntArray], Fit]


@dataclass(frozen=True)
class Fitted:
    """A fit, with how each group was split and what the user should know.

    ``folds`` has each row's fold in each repeat.
    """

    fit: Fit
    plans: list[SplitPlan]
    folds: IntArray
    cautions: list[Caution]
    notes: list[str]


@dataclass(frozen=True)
class Run:
    """What the groups of one fit share."""

    design: Design
    arms: Factor | None
    traits: ModelTraits
    options: FitOptions
    clusters: tuple[Factor, ...]
    plan: SplitPlan
    workers: Workers

    def fit(self, features: Features, estimator: Estimator) -> Fitted:
        groups, parts = self.design.groups, {}
        if groups is None:
            parts[""] = self._fit_rows(np.arange(features.n_rows), features, estimator)
            fit, folds = parts[""].fit, parts[""].folds
        else:
            for code, level in enumerate(groups.levels):
                rows, label = np.flatnonzero(groups.codes == code), f"{groups.name}={level}"
                try:
                    parts[label] = self._fit_rows(rows, features.take_rows(rows), estimator)
                except DataError as error:
                    raise DataError(f"In the group {label}: {error}") from None
            fit = join_groups([part.fit for part in parts.values()], groups)
            folds = np.zeros((features.n_rows, min(p.folds.shape[1] for p in parts.values())), int)
            for code, part in enumerate(parts.values()):
                folds[groups.codes == code] = part.folds[:, : folds.shape[1]]
        raised = [(label, each) for label, part in parts.items() for each in part.cautions]
        cautions = checks.one_for_each_cause(raised)
        notes = [
            # Notes that differ only in their counts are one note.
            (label, Caution(note, cause=note.lstrip("0123456789,")))
            for label, part in parts.items()
            for note in part.notes
        ]
        return Fitted(
            fit,
            [plan for part in parts.values() for plan in part.plans],
            folds,
            cautions
            + checks.unmet_programs(fit, self.options)
            + checks.learner_cautions(self.options, features),
            [note.message for note in checks.one_for_each_cause(notes)],
        )

    def _fit_rows(self, rows: IntArray, features: Features, estimator: Estimator) -> Fitted:
        def on_rows(factors: tuple[Factor, ...]) -> list[Block]:
            return [(f.name, without_gaps(f.codes[rows])) for f in factors]

        options, clusters, plan = self.options, on_rows(self.clusters), self.plan
        arms = self.arms and replace(self.arms, codes=self.arms.codes[rows])
        features = replace(features, clusters=tuple(codes for _, codes in clusters))
        if plan.labels is not None:
            plan = replace(plan, labels=plan.labels[rows])
        penalised = options.penalises(features)
        absorbed = on_rows(self.design.absorbed)
        variables = np.vstack([self.design.outcome, self.design.treatments.values.T[:3]]).take(
            rows, axis=1
        )
        ready = prepare(
            features, variables, arms, clusters, absorbed, plan, options, self.traits, penalised
        )
        setting = Setting(
            features,
            ready.features,
            options,
            ready.splits,
            ready.least_squares,
            self.workers,
            self.design.control_names,
            cautions=ready.cautions,
            notes=ready.notes,
        )
        checks.check_unpenalised(setting, arms)
        fit = estimator(setting, rows)
        assert fit.residuals is not None
        wild = wild_value_cautions(self.design, rows, features, fit.residuals)
        folds = [(each.validation or each.folds).labels for each in setting.splits.repeats]
        return Fitted(
            fit, [ready.plan], np.column_stack(folds), setting.cautions + wild, setting.notes
        )
