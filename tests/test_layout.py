import ast
import subprocess
import sys
from pathlib import Path

import pytest

import dcalreg

PACKAGE = Path(dcalreg.__file__).parent
LAYERS = [
    "_parallel",
    "design",
    "solvers",
    "nuisance",
    "calibration",
    "estimators",
    "inference",
    "results",
    "models",
    "simulate",
]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_flow_one_way(layer):
    imported = set()
    for source in (PACKAGE / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(source.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                imported |= {f"{node.module}.{alias.name}" for alias in node.names}
            elif isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
    ours = {name.split(".")[1] for name in imported if name.startswith("dcalreg.")}
    assert ours
    assert not ours & set(LAYERS[LAYERS.index(layer) + 1 :])


def test_a_fit_loads_no_heavy_library():
    script = (
        "import sys, numpy, dcalreg; x = numpy.random.default_rng(0).normal(size=(4, 80));"
        "dcalreg.DCalATE(x[0], x[1] > 0, x[2:].T).fit(); print(*sys.modules)"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True, text=True)
    assert not {"cvxpy", "matplotlib", "sklearn", "statsmodels"} & set(run.stdout.split())
