"""One spelling for each column: x, Q("x"), `x` and R's Sepal.Length all become Q('...')."""

import ast
import keyword
import re
from collections.abc import Collection
from typing import NamedTuple

from retire.data.formula.engines import Engine

STRING = r"""(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')"""
_WORD = re.compile(rf"{STRING}|`(?P<ticked>[^`]*)`|(?<![\w.)\]\"'])(?P<word>[\w.]+)|(?P<hash>#)")


class Atom(NamedTuple):
    """An operand of a formula: a `column`, or Python `code` in which every column is quoted.

    `name` is what the engine would call it. With `in_days`, a column of dates counts as numbers.
    """

    name: str
    column: str | None
    code: str
    in_days: bool = False

    @classmethod
    def of_column(cls, column: str, name: str | None = None) -> "Atom":
        return cls(column if name is None else name, column, "")

    @property
    def is_name(self) -> bool:
        return bool(re.fullmatch(rf"[\w.]+|Q\({STRING}\)", self.code))

    @property
    def identity(self) -> str:
        return self.code if self.column is None else f"\0{self.column}"


def quoted_column(node: ast.AST) -> str | None:
    """The name in Q('name')."""
    if not (isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Q"):
        return None
    literal = node.args[0] if len(node.args) == 1 else None
    return str(literal.value) if isinstance(literal, ast.Constant) else None


def bound_names(tree: ast.AST) -> set[str]:
    """The names that lambdas and comprehensions define."""
    nodes = list(ast.walk(tree))
    stored = {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    return stored | {node.arg for node in nodes if isinstance(node, ast.arg)}


def read_atom(text: str, columns: Collection[str], engine: Engine) -> Atom:
    if text in columns and text.replace(".", "_").isidentifier():
        return Atom.of_column(text)
    try:
        tree = parse_code(engine.unbraced(text), columns)
    except SyntaxError as error:
        if text in columns:
            return Atom.of_column(text)
        raise ValueError(
            f"The formula's term {text!r} is not valid Python ({error.msg}). Write a column with "
            'an odd name as Q("name"), and arithmetic inside I().'
        ) from None
    column = quoted_column(tree)
    name = column if column is not None and text.startswith("`") else engine.name(text)
    if column is not None and column in columns:
        return Atom.of_column(column, name)
    return Atom(name, None, ast.unparse(tree))


def parse_code(text: str, columns: Collection[str]) -> ast.expr:
    """The code's tree, with every column quoted."""
    try:
        tree = _parse(text, columns, keywords=False)
    except SyntaxError:
        tree = _parse(text, columns, keywords=True)  # such as a column named yield
    return _Quoter(columns, bound_names(tree)).visit(tree)


def _parse(text: str, columns: Collection[str], keywords: bool) -> ast.expr:
    def quote(token: re.Match[str]) -> str:
        if token["hash"]:
            raise SyntaxError("# starts a comment")
        if token["ticked"] is not None:
            return f"Q({token['ticked']!r})"
        parts = (token["word"] or "").split(".")
        for count in range(len(parts), 0, -1):
            name = ".".join(parts[:count])
            is_odd = count > 1 or not name.isascii() or (keywords and keyword.iskeyword(name))
            if is_odd and name in columns and not re.fullmatch(r"[\d.]+", name):
                return ".".join([f"Q({name!r})", *parts[count:]])
        return token[0]

    tree = ast.parse(f"({_WORD.sub(quote, text)})", mode="eval").body
    if any(isinstance(node, ast.Yield | ast.YieldFrom | ast.Await) for node in ast.walk(tree)):
        raise SyntaxError("it holds a keyword")
    return tree


class _Quoter(ast.NodeTransformer):
    def __init__(self, columns: Collection[str], bound: set[str]) -> None:
        self._columns, self._bound = columns, bound

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id not in self._columns or node.id in self._bound:
            return node
        return ast.Call(ast.Name("Q", ast.Load()), [ast.Constant(node.id)], [])

    def visit_Call(self, node: ast.Call) -> ast.expr:
        # No column can be called, so C(g) and np.log(x) work beside columns named C and np.
        function = node.func
        is_library = getattr(getattr(function, "value", None), "id", None) in ("np", "pd")
        if isinstance(function, ast.Name) or is_library:
            node.func = ast.Constant(None)
            self.generic_visit(node)
            node.func = function
            return node
        self.generic_visit(node)
        return node
