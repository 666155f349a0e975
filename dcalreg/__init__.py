"""Double Calibration for applied economists.

>>> from dcalreg import DCal
>>> results = DCal.from_formula("y ~ t | x1 + x2", data).fit()  # doctest: +SKIP
>>> print(results.summary())  # doctest: +SKIP
"""

from dcalreg._version import __version__
from dcalreg.calibration.tuning import Tuning
from dcalreg.errors import (
    CalibrationWarning,
    ConvergenceWarning,
    DataError,
    DataWarning,
    DCalWarning,
    FewClustersWarning,
    FormulaError,
    FormulaWarning,
    InfluenceWarning,
    OptionError,
    OverlapWarning,
    SolverError,
    SpecificationWarning,
    StorageError,
    WeakInstrumentWarning,
)
from dcalreg.models.choose import DCal
from dcalreg.models.did.model import DCalDiD
from dcalreg.models.discrete import DCalATE, DCalLATE
from dcalreg.models.linear import DCalPLIV, DCalPLM
from dcalreg.results.load import load
from dcalreg.results.plots.coefficients import plot_coefficients
from dcalreg.results.results import DCalResults
from dcalreg.results.tables.compare import compare

__all__ = [
    "CalibrationWarning",
    "ConvergenceWarning",
    "DCal",
    "DCalATE",
    "DCalDiD",
    "DCalLATE",
    "DCalPLIV",
    "DCalPLM",
    "DCalResults",
    "DCalWarning",
    "DataError",
    "DataWarning",
    "FewClustersWarning",
    "FormulaError",
    "FormulaWarning",
    "InfluenceWarning",
    "OptionError",
    "OverlapWarning",
    "SolverError",
    "SpecificationWarning",
    "StorageError",
    "Tuning",
    "WeakInstrumentWarning",
    "__version__",
    "compare",
    "load",
    "plot_coefficients",
]
