"""How the files here were made. Do not run it again: they stand for files that users have kept."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from dcalreg import DCal

HERE, N = Path(__file__).parent, 240

if __name__ == "__main__":
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(N, 4)), columns=["x1", "x2", "x3", "u"])
    data["school"] = np.arange(N) // 4
    data["g"] = np.where(np.arange(N) % 2, "odd", "even")
    data["z"] = (data["x1"] / 2 + rng.logistic(size=N) > 0).astype(int)
    data["t"] = data["z"] * (data["u"] > -0.8)
    data["y"] = data["t"] + data["x1"] + data["u"] / 2 + rng.normal(size=N)
    days = pd.date_range("2024-03-30", periods=4, tz="Europe/London")
    data.index = pd.MultiIndex.from_product([[f"s{j}" for j in range(N // 4)], days])
    data.index.names = ["unit", "day"]

    ate = DCal.from_formula("y ~ z | x1 + x2 + x3", data, cluster="school").fit()
    late = DCal.from_formula("y ~ [t ~ z] | x1 + x2 + x3", data, by="g").fit().remove_data()
    ate.save(HERE / "ate.dcal")
    late.save(HERE / "late.dcal")
    expected = {
        "ate": ate.summary_frame().to_numpy().tolist(),
        "sensitivity": ate.sensitivity().summary_frame().to_numpy().tolist(),
        "balance": ate.balance_table().to_numpy().tolist(),
        "weights": ate.weights.iloc[:4].tolist(),
        "late": late.summary_frame().to_numpy().tolist(),
        "first_stage": late.first_stage.to_numpy().tolist(),
        "weak_iv": late.weak_iv_conf_set(group="odd"),
    }
    (HERE / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
