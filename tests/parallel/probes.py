"""Data and learners that let a test see, or disturb, what happens on a worker."""

import os
import time
from pathlib import Path

import numpy as np
from sklearn.linear_model import LinearRegression

from dcalreg import DCalATE, DCalDiD, DCalLATE, DCalPLM
from dcalreg.simulate import draw

SAMPLE = draw("late_sparse_outcome", 240, 30, random_state=0)
UNIT, TIME = np.divmod(np.arange(720), 3)
COHORT = np.array([0, 2, 3])[UNIT % 3]
OUTCOME = SAMPLE.X[UNIT, TIME] + SAMPLE.y[UNIT]
FITS = {
    "cells": (DCalDiD(OUTCOME, COHORT, SAMPLE.X[UNIT, 3:6], time=TIME + 1, unit=UNIT), {}),
    "ate": (DCalATE(SAMPLE.y, SAMPLE.z, SAMPLE.X), {"n_rep": 2}),
    "plm": (DCalPLM(SAMPLE.y, SAMPLE.X[:, :2], SAMPLE.X[:, 2:]), {"n_rep": 2}),
    "late": (DCalLATE(SAMPLE.y, SAMPLE.t, SAMPLE.X, SAMPLE.z), {"n_rep": 1}),
    "coef": (DCalATE(SAMPLE.y, SAMPLE.z, SAMPLE.X), {"calibration": "coef", "penalty": 0.1}),
    "groups": (DCalATE(SAMPLE.y, SAMPLE.z, SAMPLE.X, by=np.arange(240) % 2), {"n_rep": 1}),
    "learner": (DCalATE(SAMPLE.y, SAMPLE.z, SAMPLE.X), {"outcome_learner": LinearRegression()}),
}


def numbers(case, **options):
    model, own = FITS[case]
    results = model.fit(**own | options)
    return np.r_[results.params, results.bse, np.ravel(results.influence)]


class Probe(LinearRegression):
    """Least squares that notes its process in a folder, and can dawdle, fail or die."""

    def __init__(self, folder=None, seconds=0.0, deaths=0, error=None):
        super().__init__()
        self.folder, self.seconds, self.deaths, self.error = folder, seconds, deaths, error

    def fit(self, X, y):
        if self.error:
            raise ZeroDivisionError(self.error)
        if self.folder:
            Path(self.folder, f"fit-{os.getpid()}").touch()
        for death in range(self.deaths):
            try:
                Path(self.folder, f"death-{death}").touch(exist_ok=False)
            except FileExistsError:
                continue
            os._exit(1)
        time.sleep(self.seconds)
        return super().fit(X, y)


def processes(folder):
    return {int(path.name.removeprefix("fit-")) for path in folder.glob("fit-*")}
