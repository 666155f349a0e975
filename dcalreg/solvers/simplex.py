"""A run of similar linear programs, each started by HiGHS from the basis of the last."""

from typing import Any

import numpy as np

from dcalreg._typing import BoolArray, FloatArray, IntArray
from dcalreg.errors import SolverError

# HiGHS now and then cannot confirm the tight tolerance, which serves only to settle ties.
_TOLERANCES = (1e-9, 1e-7)


class WarmSimplex:
    """Programs on subsets of the same rows and columns. SciPy's ``linprog`` has no warm start."""

    def __init__(self, n_rows: int, costs: FloatArray) -> None:
        import highspy

        self._highspy, self._costs = highspy, costs
        self._solver: Any = highspy.Highs()
        self._solver.setOptionValue("output_flag", False)
        self._solver.setOptionValue("presolve", "off")
        # Each column's positive part, each one's negative part, and the breach.
        self._columns = np.full(2 * costs.size + 1, highspy.HighsBasisStatus.kLower, dtype=object)
        self._rows = np.full(n_rows, highspy.HighsBasisStatus.kBasic, dtype=object)

    def solve(
        self,
        rows: IntArray,
        columns: IntArray,
        price: float,
        slopes: FloatArray,
        room: FloatArray,
        soft: BoolArray,
    ) -> tuple[FloatArray, float, FloatArray]:
        """Minimise ``costs @ |x|`` plus the price of the worst soft breach of ``slopes x <= room``.

        Returns x on these columns, that breach, and the rows' multipliers.
        """
        highspy, solver, k = self._highspy, self._solver, columns.size
        parts = np.concatenate([columns, columns + self._costs.size, [-1]])
        costs = np.concatenate([self._costs[columns], self._costs[columns], [price]])
        self._load(costs, np.vstack([slopes.T, -slopes.T, -1.0 * soft]), room)
        basis = highspy.HighsBasis()
        basis.col_status, basis.row_status = list(self._columns[parts]), list(self._rows[rows])
        # Rows and columns have come and gone, so HiGHS must repair the basis.
        basis.alien = True
        solver.setBasis(basis)
        for tolerance in _TOLERANCES:
            solver.setOptionValue("primal_feasibility_tolerance", tolerance)
            solver.setOptionValue("dual_feasibility_tolerance", tolerance)
            solver.run()
            status = solver.getModelStatus()
            if status == highspy.HighsModelStatus.kOptimal:
                basis, solution = solver.getBasis(), solver.getSolution()
                self._columns[parts], self._rows[rows] = basis.col_status, basis.row_status
                x = np.array(solution.col_value)
                return x[:k] - x[k:-1], float(x[-1]), -np.array(solution.row_dual)
            solver.clearSolver()
        raise SolverError(
            "HiGHS failed on a step of the coefficient calibration. Look for extreme values in the "
            f"controls, or use the default calibration. {solver.modelStatusToString(status)}"
        )

    def _load(self, costs: FloatArray, by_column: FloatArray, room: FloatArray) -> None:
        k, m = by_column.shape
        solver, nothing = self._solver, np.zeros(0, np.int32)
        solver.clearModel()
        solver.addRows(m, np.full(m, -np.inf), room, 0, nothing, nothing, np.zeros(0))
        starts, rows = np.arange(k, dtype=np.int32) * m, np.tile(np.arange(m, dtype=np.int32), k)
        bounds = np.zeros(k), np.full(k, np.inf)
        solver.addCols(k, costs, *bounds, k * m, starts, rows, by_column.ravel())
