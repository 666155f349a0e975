"""How the files here were made. Do not run it again: they stand for files that users have kept."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from dcalreg import DCal, DCalDiD

HERE, N = Path(__file__).parent, 240

if __name__ == "__main__":
    rng = np.random.default_rng(2)
    data = pd.DataFrame(rng.normal(size=(N, 4)), columns=["x1", "x2", "z", "u"])
    data["unit"], data["year"] = np.divmod(np.arange(N), 3)
    data["g"], data["cohort"] = data.unit % 2, data.unit % 3
    data["t"] = (rng.logistic(size=N) > 0).astype(int)
    data["d"] = 2 * data.z + data.u + rng.normal(size=N)
    data["y"] = data.t + data.x1**2 + data.u
    roles = {"cluster": "unit", "absorb": "year", "by": "g"}
    fits = {
        "auto": DCal.from_formula("y ~ t | x1 + x2", data).fit(learner="auto"),
        "pliv": DCal.from_formula("y ~ [d ~ z] | x1 + x2", data, **roles).fit(),
        "did": DCalDiD.from_formula("y ~ cohort | x2", data, time="year", unit="unit").fit(),
    }
    for name, results in fits.items():
        results.save(HERE / f"{name}.dcal")
    tables = {
        "losses": fits["auto"].nuisance_loss[["loss", "share"]],
        "influential": fits["auto"].most_influential(2),
        "pliv": fits["pliv"].summary_frame(),
        "specification": fits["pliv"].specification,
        "unclustered": fits["pliv"].get_robustcov_results("HC1").first_stage,
        "events": fits["did"].aggregate("event").summary_frame(),
    }
    expected = {name: table.to_numpy().tolist() for name, table in tables.items()}
    (HERE / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
