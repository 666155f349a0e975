"""Opening a saved result."""

from os import PathLike

from dcalreg.results.results import DCalResults
from dcalreg.results.storage.archive import read


def load(path: str | PathLike[str]) -> DCalResults:
    """Read a result that `DCalResults.save` wrote. No code in the file is ever run.

    Parameters
    ----------
    path : str or path-like
        The file to read.

    Returns
    -------
    DCalResults
        With the same summary, tests, tables and plots. Its ``model`` holds only names.

    Raises
    ------
    StorageError
        If the file is damaged, is not a saved result, or is in a newer format.
    """
    return DCalResults(read(path))
