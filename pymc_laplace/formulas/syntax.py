"""The parts of a formula. formulaic reads all but the groups and the effects, which it lacks."""

import ast
import keyword
import re
from collections.abc import Callable, Container, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize

from pymc_laplace.declaring.effect_readers import STRUCTURES
from pymc_laplace.formulas import dialect

_QUOTED = re.compile(r"""(`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')""")
# glmmTMB's structures over distances, each with what to write in its place
_LACKING = {
    "ou": "ar1(time, by=group) for whole numbers or dates, or field(time, nu=0.5, by=group)",
    "exp": "field(x, y, nu=0.5)",
    "mat": "field(x, y, nu=1), with the smoothness nu that you want",
    "gau": "field(x, y, nu=2.5) for a smooth field, or pml.Field with pm.gp.cov.ExpQuad",
}


class Code:
    """A Python expression, in which a name may stand between backticks."""

    def __init__(self, text: str) -> None:
        self.text, self._names = text, dict[str, str]()

        def hide(match: re.Match[str]) -> str:
            if not match[0].startswith("`"):
                return match[0]
            self._names[alias := f"_column_{len(self._names)}_"] = match[0][1:-1]
            return alias

        try:
            self.tree = ast.parse(_QUOTED.sub(hide, text).strip(), mode="eval").body
        except SyntaxError:
            raise ValueError(f"{text!r} in the formula is no Python expression.") from None

    def part(self, node: ast.expr) -> "Code":
        return Code(re.sub(r"_column_\d+_", lambda m: f"`{self._names[m[0]]}`", ast.unparse(node)))

    @property
    def name(self) -> str | None:
        """If it is nothing but one."""
        node = self.tree
        return self._names.get(node.id, node.id) if isinstance(node, ast.Name) else None

    @property
    def function(self) -> str | None:
        """The name that it calls, if it is a call."""
        return self.part(self.tree.func).name if isinstance(self.tree, ast.Call) else None

    @property
    def is_condition(self) -> bool:
        if self.function == "I":
            return self.arguments[0].is_condition
        logical = isinstance(getattr(self.tree, "op", None), ast.BitAnd | ast.BitOr | ast.Invert)
        return logical or isinstance(self.tree, ast.Compare) or self.function == "is_in"

    @property
    def arguments(self) -> list["Code"]:
        """Of a call: those without a name."""
        return list(map(self.part, getattr(self.tree, "args", ())))

    @property
    def options(self) -> dict[str, "Code"]:
        return {str(k.arg): self.part(k.value) for k in getattr(self.tree, "keywords", ())}

    def names(self, called: bool = False) -> list[str]:
        """Those that it uses as values, or else those that it calls."""
        nodes = list(ast.walk(self.tree))
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        functions = {call.func for call in calls}
        ids = [n.id for n in nodes if isinstance(n, ast.Name) and (n in functions) == called]
        names = [self._names.get(name, name) for name in ids]
        for call in () if called else calls:  # patsy's way to quote a name
            if ast.unparse(call.func) == "Q" and isinstance(call.args[0], ast.Constant):
                names.append(str(call.args[0].value))
        return names

    @property
    def label(self) -> str:
        return self.text.replace("`", "")


class Token(NamedTuple):
    kind: str
    text: str


@dataclass(frozen=True)
class Bar:
    """`(left | right)`. The `structure` of its covariance is "us", or with two bars "diag".

    Any other is written around it. Its `call` is then that without the bar, as in "rr(d=2)".
    """

    left: str
    right: str
    structure: str
    call: str = "us()"

    @property
    def label(self) -> str:
        name = "" if self.structure == "us" else self.structure
        return re.sub(r" ?([:/]) ?", r"\1", f"{name}({self.left} | {self.right})").replace("`", "")


@dataclass(frozen=True)
class Side:
    """The right side of a formula."""

    fixed: str
    effects: list[Bar | Code]

    def after(self, main: "Side") -> "Side":
        """With the terms of the `main` formula for a dot. Its offsets stay there, as in glmmTMB."""
        terms = [f"{sign} {_text(term)}" for sign, term in _split(_tokens(self.fixed), "+-")]
        if not any(term.strip("+ ") == "." for term in terms):
            return self
        others = (term if term[0] != " " else f"+{term}" for term in terms if term.strip("+ ."))
        copied = [e for e in main.effects if isinstance(e, Bar) or e.function != "offset"]
        return Side(" ".join([main.fixed, *others]), [*copied, *self.effects])


def _outside_quotes(text: str, change: Callable[[str], str]) -> str:
    parts = _QUOTED.split(text)
    parts[::2] = map(change, parts[::2])
    return "".join(parts)


def _from_r(text: str) -> Code:
    """Apply it only once, since R and Python group `a & b > 0` differently."""
    plain = _outside_quotes(text, dialect.respelt)
    marked = _outside_quotes(plain, dialect.marked)
    try:
        code = Code(marked)
    except ValueError:
        raise ValueError(
            f"{text!r} in the formula cannot be read. Write a range such as 1:3 as c(1, 2, 3), and "
            "put a `!` that follows an operator in parentheses. For R code that is no Python, "
            "compute the term as a column."
        ) from None
    return code if marked == plain else code.part(dialect.Regrouped().visit(code.tree))


def _is_name(text: str) -> bool:
    return text.isidentifier() and not keyword.iskeyword(text)


def _tokens(text: str) -> Iterator[Token]:
    try:
        # formulaic takes `%` for a quote, and would read `a %*% b` as `a * b`.
        tokens = list(tokenize(text.replace("%", "\0")))
    except FormulaicError as error:
        raise ValueError(f"The formula cannot be read: {str(error).splitlines()[0]}") from None
    for token in tokens:
        kind, word = token.kind.value if token.kind else "", token.token.replace("\0", "%")
        if kind == "operator":
            yield from (Token(kind, sign) for sign in re.findall(r"\|\||\*\*|&&|[<>=!]=|.", word))
            continue
        if kind == "name" and not (_is_name(word) or (word == "." and "`.`" not in text)):
            word = f"`{word}`"
        elif kind == "python" and _around_bar(word):
            kind = "structure"
        elif kind == "python" and not _from_r(word).function:
            word = f"I({word})"
        yield Token(kind, word)


def _around_bar(call: str) -> tuple[str, str, str] | None:
    """If it is a structure such as `rr(0 + f | a:b, d=2)`: its name, its bar, and the rest.

    A bar is no Python, so this reads the characters.
    """
    name, _, inside = call.partition("(")
    if (name not in STRUCTURES and name not in _LACKING) or not inside.endswith(")"):
        return None
    depth, has_bar = 0, False
    for at, sign in enumerate(_QUOTED.sub(lambda match: "_" * len(match[0]), inside)):
        depth += (sign in "([{") - (sign in ")]}")
        has_bar |= sign == "|" and not depth
        if depth < 0 or (sign == "," and not depth):
            return (name, inside[:at], inside[at + 1 : -1]) if has_bar else None
    return None


def check_operators(text: str) -> None:
    """Refuse those that have a meaning within a call alone."""
    for kind, sign in _tokens(text):
        if kind == "operator" and sign[0] in "%!<>=&":
            advice = {
                "%": " For `a %in% b` between terms, write `b:a`.",
                "=": " A group term takes options as a call, such as diag(1 | g, time=year).",
            }
            raise ValueError(
                f"`{sign}` does not join terms. Put a condition or arithmetic in I(), as in "
                f"I(x > 0), I(!sick) or I(x %% 2).{advice.get(sign, '')}"
            )


def _split(tokens: Iterable[Token], signs: Container[str]) -> list[tuple[str, list[Token]]]:
    """At these operators, outside any parentheses. Each part comes with the one before it."""
    parts, depth = [("", part := list[Token]())], 0
    for token in tokens:
        if token.kind == "context":
            depth += 1 if token.text in "([" else -1
        if token.kind == "operator" and token.text in signs and not depth:
            parts.append((token.text, part := []))
        else:
            part.append(token)
    if depth:
        raise ValueError("The parentheses of the formula do not match.")
    return parts


def _text(tokens: Iterable[Token]) -> str:
    return " ".join(token.text for token in tokens)


def _in_python(tokens: Iterable[Token]) -> list[Token]:
    return [Token(kind, _from_r(word).text if kind == "python" else word) for kind, word in tokens]


def _bar(tokens: list[Token]) -> Bar | None:
    """From `left | right`, without its parentheses."""
    match _split(tokens, ("|", "||")):
        case [(_, left), (sign, right)] if left and right:
            return Bar(_text(left), _text(right), "us" if sign == "|" else "diag")
    return None


def _structure(call: str) -> Bar:
    name, inside, arguments = _around_bar(call) or ("", "", "")
    if name in _LACKING:
        raise ValueError(
            f"The formula has no structure `{name}`, so {call} cannot be fitted. Write "
            f"{_LACKING[name]}. Its arguments are columns of numbers, and `by=` gives each group "
            "its own copy."
        )
    bar = _bar(_in_python(_tokens(inside)))
    if bar is None or bar.structure not in ("us", name):
        raise ValueError(f"{call} cannot be read. Write {STRUCTURES[name].usage}, with one bar.")
    return Bar(bar.left, bar.right, name, _from_r(f"{name}({arguments})").text)


def _intercepts_hoisted(tokens: list[Token]) -> list[Token]:
    """In R, a 0 or a 1 within parentheses sets the intercept of the whole formula."""
    hoisted = []
    for sign, term in _split(tokens, "+-"):
        if sign == "-" and not term:
            raise ValueError("The formula has another sign after a `-`. Write only one.")
        hoisted += [Token("operator", sign)] * bool(sign) + term
        if any(text in ("|", "||") for _, text in term) or not _sets_intercept(term):
            continue
        if sign == "-" or term[0].text != "(" or len(_split(term, ("*", ":", "/", "^", "**"))) > 1:
            raise ValueError(
                f"{_text(term)} sets the intercept within a product or a difference, which R reads "
                "in its own way. Write the 0 or the 1 as a term by itself."
            )
        for inner_sign, part in _split(_intercepts_hoisted(term[1:-1]), "+-"):
            if _text(part) in ("0", "1"):
                hoisted += [Token("operator", inner_sign or "+"), *part]
    return hoisted


def _sets_intercept(term: list[Token]) -> bool:
    """Whether it holds a 0 or a 1 that is no exponent."""
    return any(b.text in ("0", "1") and a.text not in ("^", "**") for a, b in pairwise(term))


def parse(
    formula: str, columns: Iterable[object], effects: Container[str], legacy: bool
) -> tuple[Code | None, Side]:
    """The response, if there is one, and the rest. `effects` are the functions that make one."""
    if not isinstance(formula, str):
        raise TypeError(f"A formula is a string, such as 'y ~ x + (1 | group)', not {formula!r}.")
    for name in columns:  # R's names hold dots, and may be words of Python such as `yield`
        if isinstance(name, str) and re.fullmatch(r"[^\W\d][\w.]*", name) and not _is_name(name):
            pattern = rf"(?<![\w.])(?:(?<!%)|(?!in%)){re.escape(name)}(?![\w.(])"
            formula = _outside_quotes(formula, partial(re.sub, pattern, f"`{name}`"))
    formula = _outside_quotes(formula, partial(re.sub, r"\bsplines::", ""))
    *left, right = (side for _, side in _split(_tokens(formula), "~"))
    if len(left) > 1:
        raise ValueError("A formula has one `~`.")
    right = _in_python(right)
    sides = [_text(side) for _, side in _split(right, ("|", "||"))]
    if len(sides) == 2 and sides[0] == "1":  # y ~ 1 | group
        right = [Token("context", "("), *right, Token("context", ")")]
    fixed, terms = [], list[Bar | Code]()
    for sign, term in _split(right if legacy else _intercepts_hoisted(right), "+-"):
        effect: Bar | Code | None = None
        if len(term) == 1 and term[0].kind == "python" and Code(term[0].text).function in effects:
            effect = Code(term[0].text)
        elif len(term) == 1 and term[0].kind == "structure":
            effect = _structure(term[0].text)
        elif len(term) > 2 and term[0].text == "(" and len(_split(term, "*:/^")) == 1:
            effect = _bar(term[1:-1])
        if effect is not None and sign != "-":
            terms.append(effect)
            continue
        for kind, text in term:
            is_effect = kind == "python" and Code(text).function in effects
            if is_effect or kind == "structure" or text in ("|", "||"):
                raise ValueError(
                    f"{sign} {_text(term)} cannot be read. Add each group term in parentheses, as "
                    "in `+ (1 + x | group)`, and each effect or offset by itself. To multiply an "
                    "effect by a covariate, give it `varying=`; for a copy in each group, `by=`."
                )
        fixed.append(f"{sign} {_text(term)}")
    response = _from_r(_text(left[0])) if left and left[0] else None
    return response, Side(" ".join(fixed).strip() or "1", terms)
