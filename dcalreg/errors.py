"""The errors and warnings that dcalreg raises."""

import sys
import warnings
from pathlib import Path


class DataError(ValueError):
    """The data cannot be used as they stand. The message names the column and the remedy."""


class FormulaError(DataError):
    """The formula cannot be read, or asks for something that the data do not have."""


class OptionError(ValueError):
    """An option has an unknown value, or two options do not go together."""


class StorageError(ValueError):
    """A saved result is damaged, or was written in a newer format."""


class SolverError(RuntimeError):
    """A solver failed, so there is no estimate to report."""


class DCalWarning(UserWarning):
    """Base class of every dcalreg warning."""


class DataWarning(DCalWarning):
    """The data were read, but perhaps not as intended."""


class FormulaWarning(DCalWarning):
    """The formula is valid, but probably does not mean what was intended."""


class OverlapWarning(DCalWarning):
    """Some rows have few comparable rows in the other arm."""


class WeakInstrumentWarning(DCalWarning):
    """The first stage is weak, so the usual interval is unreliable."""


class FewClustersWarning(DCalWarning):
    """There are too few clusters for clustered standard errors to be reliable."""


class InfluenceWarning(DCalWarning):
    """A few rows or clusters carry the estimate, so its standard error is unreliable."""


class SpecificationWarning(DCalWarning):
    """The formula is too simple: a flexible fit would move the estimate by much."""


class CalibrationWarning(DCalWarning):
    """A calibration program did not reach its tolerance."""


class ConvergenceWarning(DCalWarning):
    """An initial fit stopped before it converged."""


def warn(message: str, category: type[DCalWarning]) -> None:
    """Issue a warning that points at the caller's own line, however deep it arises."""
    package = str(Path(__file__).parent)
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
