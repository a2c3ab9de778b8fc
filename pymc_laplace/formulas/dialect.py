"""R's operators within a call, as Python code that groups them as R does."""

import ast
import re

# Python's words bind as loosely as R's signs, whereas its `&` binds tighter than a comparison.
_WORDS = {"&": " and ", "|": " or ", "!": " not "}
_SPECIAL = {"": "_mod_", "/": "_div_", "in": "_in_"}  # between two `%`, which leaves them in place


def respelt(text: str) -> str:
    """What differs in spelling alone. `text` holds nothing in quotes."""
    return re.sub(r"(?<![\w.])(as|is)\.(?=\w+\()", r"\1_", text.replace("^", "**"))


def marked(text: str) -> str:
    """A form that Python parses, and that `Regrouped` finishes. `text` holds nothing in quotes."""
    text = re.sub(r"&&?|\|\|?|!(?!=)", lambda m: _WORDS[m[0][0]], text)
    return re.sub(r"%\s*(/|in|)\s*%", lambda m: f"% {_SPECIAL[m[1]]} %", text)


class Regrouped(ast.NodeTransformer):
    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        joined, *others = map(self.visit, node.values)
        for other in others:
            sign = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
            joined = ast.copy_location(ast.BinOp(joined, sign, other), node)
        return joined

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        node.op = ast.Invert() if isinstance(node.op, ast.Not) else node.op
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        first = node.left
        if not isinstance(first, ast.BinOp) or ast.unparse(first.right) not in _SPECIAL.values():
            return self.generic_visit(node)
        mark, left, right = ast.unparse(first.right), self.visit(first.left), self.visit(node.right)
        # R takes these before a product, unless that starts later, behind a parenthesis.
        bare = (left.lineno, left.col_offset) == (first.lineno, first.col_offset)
        if bare and isinstance(left, ast.BinOp) and isinstance(left.op, ast.Mult | ast.Div):
            regrouped: ast.expr = ast.BinOp(left.left, left.op, _special(mark, left.right, right))
        else:
            regrouped = _special(mark, left, right)
        return ast.copy_location(regrouped, node)


def _special(mark: str, left: ast.expr, right: ast.expr) -> ast.expr:
    if mark == "_in_":
        return ast.Call(ast.Name("is_in"), [left, right], [])
    return ast.BinOp(left, ast.Mod() if mark == "_mod_" else ast.FloorDiv(), right)
