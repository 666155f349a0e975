"""Time ``calibration="coef"`` against the default fit, on wide data and on tall.

Run ``OMP_NUM_THREADS=1 python benchmarks/coef_speed.py``. It fails if a ratio is above 20.
"""

import sys
import time
import warnings
from itertools import product

import numpy as np

from dcalreg import DCalATE, DCalLATE, DCalPLM
from dcalreg.errors import DCalWarning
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
SIZES = ((400, 800), (600, 30))
SEEDS = range(600, 603)
LARGEST_RATIO = 20


def model_of(design: str, size: tuple[int, int], seed: int) -> DCalATE | DCalLATE | DCalPLM:
    sample = draw(design, *size, random_state=seed)
    if sample.z is not None:
        return DCalLATE(sample.y, sample.t, sample.X, sample.z)
    return (DCalPLM if design.startswith("plm") else DCalATE)(sample.y, sample.t, sample.X)


def seconds(design: str, size: tuple[int, int], seed: int, calibration: str) -> float:
    model = model_of(design, size, seed)
    start = time.process_time()
    model.fit(calibration=calibration, progress=False)
    return time.process_time() - start


def main() -> int:
    warnings.simplefilter("ignore", DCalWarning)
    # The first fit pays for the imports.
    seconds(DESIGNS[0], SIZES[0], SEEDS[0], "coef")
    print(f"{'design':30}{'n, p':12}{'default':>9}{'coef':>9}{'ratio':>7}{'worst':>7}")
    worst = 0.0
    for size, design in product(SIZES, DESIGNS):
        default, coef = (
            np.array([seconds(design, size, seed, calibration) for seed in SEEDS])
            for calibration in ("weights", "coef")
        )
        ratio, largest = coef.sum() / default.sum(), (coef / default).max()
        print(
            f"{design:30}{size!s:12}"
            f"{default.mean():8.2f}s{coef.mean():8.2f}s{ratio:7.1f}{largest:7.1f}",
            flush=True,
        )
        worst = max(worst, largest)
    return int(worst > LARGEST_RATIO)


if __name__ == "__main__":
    sys.exit(main())
