"""A judge design: the effect of detention before trial on later earnings, in simulated cases.

Each day's cases in a court go to one of its judges at random, and judges differ in how often they
detain. The true effect is -1. Defendants who would earn less anyway are detained more often.
"""

import warnings

import numpy as np
import pandas as pd

import dcalreg
from dcalreg import DCal

rng = np.random.default_rng(0)
n_days, n_judges = 5000, 400
day = np.repeat(np.arange(n_days), 4)
judge = rng.integers(n_judges, size=n_days)[day]
data = pd.DataFrame({"day": day, "judge": judge, "court": judge // 8})
data["age"], data["priors"] = rng.integers(18, 60, day.size), rng.poisson(1.5, day.size)
risk = 0.5 * rng.normal(size=n_days)[day] + rng.normal(size=day.size)
severity = 0.3 * rng.normal(size=n_judges)[judge]
data["detained"] = 1 * (severity + 0.3 * data.priors + risk > 0.8)
data["earnings"] = 0.02 * data.age - data.detained - risk + rng.normal(size=day.size)

design = {"absorb": "court", "cluster": "day"}
model = DCal.from_formula("earnings ~ [detained ~ C(judge)] | age + priors", data, **design)
jackknife = model.fit(iv_method="jive")
with warnings.catch_warnings():
    # It warns of the bias that the table shows.
    warnings.simplefilter("ignore", dcalreg.WeakInstrumentWarning)
    two_stage = model.fit()
plain = DCal.from_formula("earnings ~ detained | age + priors", data, **design).fit()

((low, high),) = jackknife.weak_iv_conf_set()
notes = (
    f"Effective F: {jackknife.first_stage['effective F'].iloc[0]:.1f}. "
    f"Anderson-Rubin set: {low:.2f} to {high:.2f}."
)
results = {"No instrument": plain, "2SLS": two_stage, "Jackknife": jackknife}
print(dcalreg.compare(results, title="Detention and earnings", notes=notes))
