"""How the files of many instruments were made. Do not run it again: users have kept such files."""

import json
from pathlib import Path

import numpy as np

from dcalreg import DCalPLIV

HERE, N = Path(__file__).parent, 240

if __name__ == "__main__":
    rng = np.random.default_rng(3)
    X, Z, (shared, own) = rng.normal(size=(N, 2)), rng.normal(size=(N, 12)), rng.normal(size=(2, N))
    t = Z[:, :3].sum(axis=1) + shared
    model = DCalPLIV(t + X[:, 0] + shared + own, t, X, Z, cluster=np.arange(N) // 3)
    expected = {}
    for method in ("jive", "lasso"):
        results = model.fit(iv_method=method)
        results.save(HERE / f"{method}.dcal")
        expected[method] = {
            "table": results.summary_frame().to_numpy().tolist(),
            "first_stage": results.first_stage.to_numpy().tolist(),
            "set": results.weak_iv_conf_set(),
            "selected": results.selected.index.tolist(),
        }
        if method == "jive":
            expected["overid"] = float(results.overid_test().pvalue)
    (HERE / "instruments.json").write_text(json.dumps(expected, indent=1) + "\n")
