"""The Python code in a formula: which variables it reads, and how it is run."""

import ast
import builtins
import re
from collections.abc import MutableMapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from dcalreg.design.formulas.functions import (
    OWN_FUNCTIONS,
    limited,
    transforms,
)
from dcalreg.design.formulas.syntax import QUOTED
from dcalreg.design.frames.table import Table
from dcalreg.design.limits import MAX_CODE_DEPTH
from dcalreg.design.messages import quote, spelled
from dcalreg.errors import FormulaError

_GAP_FUNCTIONS = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}
_SMOOTH = re.compile(
    r"(np\.)?(I|Q|abs|log(1p|2|10)?|exp(m1|2|10)?|sqrt|square|power|arcsinh|poly|bs|c[rsc]"
    r"|scale|center|standardize)"
)
_OTHER_SPELLINGS = {
    "factor": "Write C(x).",
    "as_factor": "Write C(x).",
    "i": "Write C(x).",
    "c": "Write C(x).",
    "ln": "Write log(x).",
    "ifelse": "Write np.where(condition, a, b).",
    "lag": "Make the lag a column, as with data.groupby('id')['x'].shift().",
}


@dataclass
class Expression:
    """A piece of code, rewritten so that no column name is ever run."""

    name: str  # with regular spacing, as formulaic prints it
    code: Any = None
    inputs: dict[str, str] = field(default_factory=dict)  # the variable behind each placeholder
    functions: dict[str, Any] = field(default_factory=dict)
    operands: set[str] = field(default_factory=set)  # inputs that need a value for every row
    is_smooth: bool = False  # free of cutoffs and codes, so that float64 is only more exact
    factor_of: str | None = None  # x, if the whole is C(x, ...)
    handles_gaps: bool = False


def read_expression(source: str, table: Table, context: MutableMapping[str, Any]) -> Expression:
    """Parse code from a formula and resolve its names."""
    quoted: dict[str, str] = {}

    def hide(match: re.Match[str]) -> str:
        if match[0][0] != "`":
            return match[0]
        key = f"_quoted_{len(quoted)}_"
        quoted[key] = match[0][1:-1]
        return f" {key} "

    too_deep = FormulaError(
        f"{quote(source)} nests more than {MAX_CODE_DEPTH} operations. Make it a column instead."
    )
    try:
        tree = ast.parse(QUOTED.sub(hide, source).strip(), mode="eval")
        if _depth(tree) > MAX_CODE_DEPTH:
            raise too_deep
        name = re.sub(r"_quoted_\d+_", lambda m: spelled(quoted.get(m[0], m[0])), ast.unparse(tree))
        nodes = list(ast.walk(tree))
        calls = (ast.unparse(n.func) for n in nodes if isinstance(n, ast.Call))
        steps = {type(n) for n in nodes} & {ast.Compare, ast.FloorDiv, ast.Mod, ast.Subscript}
        expression = Expression(name, is_smooth=not steps and all(map(_SMOOTH.fullmatch, calls)))
        bound = {n.arg for n in nodes if isinstance(n, ast.arg)}
        bound |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        tree.body = body = _Rewriter(expression, bound, quoted, table, context).operand(tree.body)
        expression.code = compile(ast.fix_missing_locations(tree), "<formula>", "eval")
    except (RecursionError, MemoryError):
        raise too_deep from None
    except SyntaxError as error:
        raise FormulaError(
            f"{quote(source)} is not valid Python ({error.msg}). Put column names that have "
            "spaces or dots inside backticks, and write C(x) for a factor."
        ) from None
    if isinstance(body, ast.Call) and ast.unparse(body.func) == "C" and body.args:
        expression.factor_of = expression.inputs.get(getattr(body.args[0], "id", ""))
    return expression


def _depth(tree: ast.AST) -> int:
    depth, layer = 0, [tree]
    while layer:
        depth, layer = depth + 1, [child for node in layer for child in ast.iter_child_nodes(node)]
    return depth


def _checked(function: str, operator: Any, *operands: ast.expr) -> ast.Call:
    """``a + b`` as ``function(lambda a, b: a + b, a, b)``."""
    template = "+a" if len(operands) == 1 else "a < b" if function == "_compare_" else "a + b"
    apply: Any = ast.parse(f"lambda a, b=None: {template}", mode="eval").body
    apply.body.op, apply.body.ops = operator, [operator]
    return ast.Call(ast.Name(function, ast.Load()), [apply, *operands], [])


@dataclass
class _Rewriter(ast.NodeTransformer):
    """Swaps variables for placeholders, and operators for their checked versions."""

    expression: Expression
    local_names: set[str]
    quoted: dict[str, str]
    table: Table
    context: MutableMapping[str, Any]

    def operand(self, node: ast.expr) -> ast.expr:
        node = self.visit(node)
        if isinstance(node, ast.Name) and node.id in self.expression.inputs:
            self.expression.operands.add(self.expression.inputs[node.id])
        return node

    def _input(self, name: str) -> ast.Name:
        if name not in self.table and name not in self.context:
            raise self.table.unknown(name)
        placeholder = f"_input_{len(self.expression.inputs)}_"
        self.expression.inputs[placeholder] = name
        return ast.Name(placeholder, ast.Load())

    def _function(self, node: ast.Name) -> ast.Name:
        """A column called ``exp`` or a number called ``C`` does not hide the function."""
        for source in (OWN_FUNCTIONS, self.context, transforms(), vars(builtins)):
            if node.id in source and callable(source[node.id]):
                self.expression.functions[node.id] = limited(source[node.id])
                return node
        advice = _OTHER_SPELLINGS.get(node.id, "Define or import it, or use NumPy's, as np.sqrt.")
        raise FormulaError(f"There is no function {quote(node.id)}. {advice}")

    def visit_Name(self, node: ast.Name) -> ast.expr:
        name = self.quoted.get(node.id, node.id)
        if node.id in self.local_names:
            return node
        if name not in self.table and name not in self.context:
            if name in transforms():
                self.expression.functions[node.id] = transforms()[name]
                return node
            if name in ("int", "float", "str", "bool", "abs", "len"):
                return node
        return self._input(name)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if (dotted := ast.unparse(node)) in self.table:
            return self._input(dotted)
        self.expression.handles_gaps |= node.attr in _GAP_FUNCTIONS
        return self._frame_column(node.value, node.attr) or self.generic_visit(node)

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        key = getattr(node.slice, "value", None)
        return self._frame_column(node.value, key) or self.generic_visit(node)

    def _frame_column(self, owner: ast.expr, key: Any) -> ast.Name | None:
        """Read ``df.x`` and ``df["x"]`` as variables, with a role and gaps of their own."""
        if not isinstance(owner, ast.Name) or owner.id in self.table or not isinstance(key, str):
            return None
        frame = self.context.get(owner.id)
        if not isinstance(frame, pd.DataFrame) or key not in frame.columns:
            return None
        if key in self.table and frame[key].equals(self.table.column(key)):
            return self._input(key)
        self.context[f"{owner.id}.{key}"] = frame[key]
        return self._input(f"{owner.id}.{key}")

    def visit_Call(self, node: ast.Call) -> ast.expr:
        if ast.unparse(node.func) == "Q" and len(node.args) == 1:
            return self._input(str(getattr(node.args[0], "value", ast.unparse(node.args[0]))))
        if isinstance(node.func, ast.Name) and node.func.id not in self.local_names:
            self.expression.handles_gaps |= node.func.id in _GAP_FUNCTIONS
            node.func = self._function(node.func)
        else:
            node.func = self.visit(node.func)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor):
            raise FormulaError(
                f"In {quote(self.expression.name)}, '^' is Python's exclusive or. Write '**' for "
                "a power."
            )
        if isinstance(node.op, ast.MatMult | ast.LShift | ast.RShift):
            return self.generic_visit(node)
        function = "_logic_" if isinstance(node.op, ast.BitAnd | ast.BitOr) else "_arithmetic_"
        return _checked(function, node.op, self.operand(node.left), self.operand(node.right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Not):
            return self.generic_visit(node)
        function = "_logic_" if isinstance(node.op, ast.Invert) else "_arithmetic_"
        return _checked(function, node.op, self.operand(node.operand))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        if len(node.ops) > 1 or isinstance(node.ops[0], ast.In | ast.NotIn | ast.Is | ast.IsNot):
            return self.generic_visit(node)
        left, right = self.operand(node.left), self.operand(node.comparators[0])
        return _checked("_compare_", node.ops[0], left, right)
