import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.util import resolve_name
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
MOST_FILES = 13


def module_name(source):
    return ".".join(source.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


MODULES = {module_name(source): source for source in PACKAGE.rglob("*.py")}
FOLDERS = sorted({source.parent for source in MODULES.values()})


def imports(code, package):
    """Our modules that some code imports: at the top, in functions or for type checking."""
    found = set()
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            origin = resolve_name("." * node.level + (node.module or ""), package)
            members = {f"{origin}.{alias.name}" for alias in node.names}
            found |= {member if member in MODULES else origin for member in members}
    return found & set(MODULES)


GRAPH = {
    name: imports(source.read_text(encoding="utf-8"), module_name(source.parent))
    for name, source in MODULES.items()
}


def test_every_way_to_import_is_seen():
    code = """
import numpy, dcalreg.errors
from . import frames
if TYPE_CHECKING:
    from .record import Record
def late():
    from dcalreg import DCal
    from ..inference.bootstrap import joint_critical_value
"""
    expected = ["errors", "results.frames", "results.record", "inference.bootstrap"]
    assert imports(code, "dcalreg.results") == {"dcalreg", *(f"dcalreg.{x}" for x in expected)}


def test_every_folder_has_a_place_in_the_order():
    assert {folder.name for folder in FOLDERS if folder.parent == PACKAGE} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_flow_one_way(layer):
    later = tuple(f"dcalreg.{name}." for name in LAYERS[LAYERS.index(layer) + 1 :])
    inside = [module for module in GRAPH if f"{module}.".startswith(f"dcalreg.{layer}.")]
    backwards = [
        (module, imported)
        for module in inside
        for imported in GRAPH[module]
        if f"{imported}.".startswith(later)
    ]
    assert inside
    assert backwards == []


def test_no_modules_import_each_other_in_a_circle():
    # Sorting raises CycleError, which lists the circle.
    assert set(TopologicalSorter(GRAPH).static_order()) == set(MODULES)


@pytest.mark.parametrize("folder", FOLDERS, ids=module_name)
def test_a_folder_holds_about_a_dozen_files_at_most(folder):
    assert len([f for f in folder.glob("*.py") if not f.name.startswith("__")]) <= MOST_FILES


def test_a_fit_loads_no_heavy_library():
    script = (
        "import sys, numpy, dcalreg; x = numpy.random.default_rng(0).normal(size=(4, 80));"
        "dcalreg.DCalATE(x[0], x[1] > 0, x[2:].T).fit(); print(*sys.modules)"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True, text=True)
    heavy = {"cvxpy", "matplotlib", "lightgbm", "sklearn", "stargazer", "statsmodels"}
    assert not heavy & set(run.stdout.split())
