"""Time ``calibration="coef"`` against the default fit, at n = 400 and p = 800.

Run ``OMP_NUM_THREADS=1 python benchmarks/coef_speed.py``. It fails if a ratio is above 20.
"""

import sys
import time
import warnings

import numpy as np

from dcalreg import DCalATE, DCalLATE, DCalPLM
from dcalreg.errors import OverlapWarning
from dcalreg.simulate import draw

DESIGNS = (
    "ate_sparse_outcome",
    "ate_sparse_treatment",
    "plm_sparse_outcome",
    "plm_sparse_treatment",
    "plm_binary_sparse_treatment",
    "late_sparse_outcome",
    "late_sparse_instrument",
)
SEEDS = range(600, 603)
LARGEST_RATIO = 20


def model_of(design: str, seed: int) -> DCalATE | DCalLATE | DCalPLM:
    sample = draw(design, 400, 800, random_state=seed)
    if sample.z is not None:
        return DCalLATE(sample.y, sample.t, sample.X, sample.z)
    return (DCalPLM if design.startswith("plm") else DCalATE)(sample.y, sample.t, sample.X)


def seconds(design: str, seed: int, calibration: str) -> float:
    model = model_of(design, seed)
    start = time.process_time()
    model.fit(calibration=calibration, progress=False)
    return time.process_time() - start


def main() -> int:
    warnings.simplefilter("ignore", OverlapWarning)
    # The first fit pays for the imports.
    seconds(DESIGNS[0], SEEDS[0], "coef")
    print(f"{'design':30}{'default':>9}{'coef':>9}{'ratio':>7}{'worst':>7}")
    worst = 0.0
    for design in DESIGNS:
        default, coef = (
            np.array([seconds(design, seed, calibration) for seed in SEEDS])
            for calibration in ("weights", "coef")
        )
        ratio, largest = coef.sum() / default.sum(), (coef / default).max()
        print(
            f"{design:30}{default.mean():8.2f}s{coef.mean():8.2f}s{ratio:7.1f}{largest:7.1f}",
            flush=True,
        )
        worst = max(worst, largest)
    return int(worst > LARGEST_RATIO)


if __name__ == "__main__":
    sys.exit(main())
