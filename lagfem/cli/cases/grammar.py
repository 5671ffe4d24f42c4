"""The parser of formulas. Their text never reaches Python's own."""

import math
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, NoReturn

import numpy as np

from lagfem.base.errors import InputError
from lagfem.base.symbols import gradient
from lagfem.base.vocabulary import CONSTANTS, FUNCTIONS
from lagfem.cli.cases.spelling import nearest, plain, shown
from lagfem.cli.cases.terms import Call, Term, call, combined, power, product

MAX_LENGTH = 10_000
MAX_DEPTH = 64

VECTOR_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "grad": gradient,
    "dot": lambda first, second: np.sum(first * second),
    "norm": lambda vector: np.sqrt(np.sum(vector * vector)),
}
"""For the coefficients of an equation. A field or a table with such a name hides the function."""

_ARGUMENTS = {"dot": 2, "atan2": 2, "hypot": 2, "min": 2, "max": 2, "where": 3}
_COMPARISONS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
_CONDITIONS = (*_COMPARISONS.values(), np.logical_and, np.logical_or, np.logical_not)
_SUPERSCRIPTS = "⁺⁻⁰¹²³⁴⁵⁶⁷⁸⁹"
_TOKEN = re.compile(
    r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[A-Za-z_]\w*|\*\*|[<>]=|"
    rf"[{_SUPERSCRIPTS}]+|\S",
    re.A,
)
_SYMBOLS = {"≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">=", "π": "pi", "ρ": "rho", "√": "sqrt"}
# 1·5 is 1.5 in older British print. A power of ten after the dot, as in 2·10^3, settles it.
_DECIMAL_DOT = re.compile(rf"(?<![\w.])[0-9]+(·)(?!10(?:\^|\*\*|[{_SUPERSCRIPTS}]))[0-9]", re.A)
_ADVICE = {
    "": "Something is missing at the end.",
    ",": "Write decimals with a point.",
    "[": "Write the coordinates as x, y and z, and use round brackets.",
    "=": "Compare with <, <=, > or >=.",
    "&": "Write 'and'.",
    "|": "Write abs(...), or 'or'.",
    "·": "Between digits this may be a decimal point or a product. Write . or *.",
    "if": "Write where(condition, a, b).",
}


def parse(
    name: str,
    text: str,
    variables: Mapping[str, Term],
    tables: Mapping[str, Callable[..., Any]] | None = None,
) -> tuple[Term, set[str]]:
    """Return the tree of a formula, and the variables that it uses.

    Args:
        name: The key that holds the formula, for messages.
        text: The formula.
        variables: The term that each allowed variable stands for.
        tables: Further functions, which take any number of arguments.
    """
    if len(text) > MAX_LENGTH:
        raise InputError(f"{name} has {len(text):,} characters; the limit is {MAX_LENGTH:,}.")
    parser = _Parser(name, text, variables, tables or {})
    term = parser.number(parser.disjunction())
    parser.expect("")
    return term, parser.used


def _tokens(text: str, variables: Collection[str]) -> Iterator[tuple[str, int]]:
    """Yield each word or sign in its plain spelling, with its place in the text."""
    unclear = {match.start(1) for match in _DECIMAL_DOT.finditer(text)}
    characters = [c if place in unclear else plain(c) for place, c in enumerate(text)]
    places = [place for place, replacement in enumerate(characters) for _ in replacement]
    # Single letters keep their case: R and E are more likely a user's constants than r and e.
    names = {n for n in (*FUNCTIONS, *CONSTANTS, *variables, "and", "or", "not") if len(n) > 1}
    for match in _TOKEN.finditer("".join(characters)):
        word = _SYMBOLS.get(match[0], match[0])
        if not word.isspace():
            is_respelt = word.lower() in names and word not in variables
            yield word.lower() if is_respelt else word, places[match.start()]


class _Parser:
    """Recursive descent, with a method for each level of precedence, the loosest first."""

    def __init__(
        self,
        name: str,
        text: str,
        variables: Mapping[str, Term],
        tables: Mapping[str, Callable[..., Any]],
    ) -> None:
        self.name = name
        self.text = text
        self.variables = variables
        self.tables = tables
        of_vectors = VECTOR_FUNCTIONS.items() if "t" in variables else ()
        self.functions = {
            **FUNCTIONS,
            **{n: f for n, f in of_vectors if n not in variables},
            **tables,
        }
        self.tokens = [*_tokens(text, [*variables, *tables]), ("", len(text))]
        self.index = 0
        self.depth = 0
        self.used: set[str] = set()

    def disjunction(self) -> Term:
        terms = [self.conjunction()]
        while self.take("or"):
            terms.append(self.conjunction())
        return self.logical(np.logical_or, terms)

    def conjunction(self) -> Term:
        terms = [self.comparison()]
        while self.take("and"):
            terms.append(self.comparison())
        return self.logical(np.logical_and, terms)

    def comparison(self) -> Term:
        """Parse a negation, or a chain such as a < b < c."""
        if self.take("not"):
            return self.checked(call(np.logical_not, self.condition(self.nested(self.comparison))))
        left = self.sum()
        links = []
        while symbol := self.take(*_COMPARISONS):
            right = self.sum()
            if isinstance(left, float) and isinstance(right, float):
                self.fail("This compares two constants.")
            links.append(call(_COMPARISONS[symbol], self.number(left), self.number(right)))
            left = right
        return self.checked(combined(np.logical_and, links)) if links else left

    def sum(self) -> Term:
        """Parse products that are joined by + and -."""
        terms = [self.product()]
        while sign := self.take("+", "-"):
            term = self.number(self.product())
            terms.append(term if sign == "+" else call(np.negative, term))
        if len(terms) == 1:
            return terms[0]
        return self.checked(combined(np.add, [self.number(term) for term in terms]))

    def product(self) -> Term:
        """Parse factors that are joined by * and /."""
        term = self.factor()
        while symbol := self.take("*", "/"):
            left = self.number(term)
            right = self.number(self.factor())
            if symbol == "/" and right == 0:
                self.fail("This divides by zero.")
            term = product(left, right) if symbol == "*" else call(np.true_divide, left, right)
            self.checked(term)
        return term

    def factor(self) -> Term:
        """Parse a signed factor or a power."""
        # As on paper, -x^2 is -(x^2), and 2^3^2 is 2^(3^2).
        if sign := self.take("+", "-"):
            term = self.number(self.nested(self.factor))
            return term if sign == "+" else self.checked(call(np.negative, term))
        base = self.atom()
        if re.fullmatch("[⁺⁻]?[⁰¹²³⁴-⁹]+", raised := self.tokens[self.index][0]):
            self.index += 1
            exponent = "".join(map(plain, unicodedata.normalize("NFKC", raised)))
            return self.checked(power(self.number(base), self.checked(float(exponent))))
        if self.take("^", "**"):
            return self.checked(power(self.number(base), self.number(self.nested(self.factor))))
        return base

    def atom(self) -> Term:
        """Parse a bracket, a call, a name or a number."""
        word = self.tokens[self.index][0]
        if self.take("("):
            term = self.nested(self.disjunction)
            self.expect(")")
            return term
        if self.take(*self.functions):
            return self.function(word)
        if self.take(*self.variables):
            self.used.add(word)
            return self.variables[word]
        if self.take(*CONSTANTS):
            return CONSTANTS[word]
        if re.match(r"\.?[0-9]", word):
            self.index += 1
            return self.checked(float(word))
        if re.match("[A-Za-z_]", word):
            self.unknown(word)
        self.unexpected("a number, a name or '('")

    def function(self, name: str) -> Term:
        """Parse the arguments of a call, and check how many they are."""
        self.expect("(")
        arguments = [self.nested(self.disjunction)]
        while self.take(","):
            arguments.append(self.nested(self.disjunction))
        self.expect(")")
        count = _ARGUMENTS.get(name, 1)
        open_ended = name in ("min", "max")
        count = len(arguments) if name in self.tables else count
        if len(arguments) < count or (len(arguments) > count and not open_ended):
            wanted = f"{count} or more" if open_ended else count
            self.fail(f"The number of arguments of {name} must be {wanted}, not {len(arguments)}.")
        operands = [self.number(argument) for argument in arguments]
        if self.functions[name] is gradient and isinstance(operands[0], float):
            self.fail("This takes the gradient of a constant.")
        if name == "where":
            operands[0] = self.condition(arguments[0])
        if open_ended:
            return self.checked(combined(FUNCTIONS[name], operands))
        return self.checked(call(self.functions[name], *operands))

    def logical(self, function: Callable[..., Any], terms: list[Term]) -> Term:
        if len(terms) == 1:
            return terms[0]
        return self.checked(combined(function, [self.condition(term) for term in terms]))

    def number(self, term: Term) -> Term:
        """Return the term as a number. A condition counts as 1 or 0."""
        return call(np.where, term, 1.0, 0.0) if _is_condition(term) else term

    def condition(self, term: Term) -> Term:
        if not _is_condition(term):
            self.fail("A comparison, such as x > 0, is needed in place of a number.")
        return term

    def nested(self, rule: Callable[[], Term]) -> Term:
        """Apply a rule one level deeper, and refuse a formula that nests too deeply."""
        self.depth += 1
        self.limit(self.depth)
        term = rule()
        self.depth -= 1
        return term

    def checked(self, term: Term) -> Term:
        """Return a term, unless it is not finite or is too large to evaluate."""
        if isinstance(term, float) and not math.isfinite(term):
            self.fail("A constant part has no finite, real value.")
        if isinstance(term, Call):
            self.limit(term.depth)
            # a < b < c holds b twice, so nesting such chains doubles the work at each level.
            if term.size > 2 * MAX_LENGTH:
                self.fail("There are too many operations.")
        return term

    def limit(self, depth: int) -> None:
        if depth > MAX_DEPTH:
            self.fail(f"The formula is nested too deeply; the limit is {MAX_DEPTH} levels.")

    def take(self, *words: str) -> str:
        """Step over the next token and return it, if it is one of `words`."""
        word = self.tokens[self.index][0]
        if word not in words:
            return ""
        self.index += 1
        return word

    def expect(self, word: str) -> None:
        """Pass over the next token, which must be `word`. The empty word is the formula's end."""
        found = self.tokens[self.index][0]
        if found != word:
            factor = word != "(" and re.match(r"[\w(]", found, re.A)
            self.unexpected(repr(word) if word else "the end", "Is a * missing?" if factor else "")
        self.index += 1

    def unexpected(self, wanted: str, advice: str = "") -> NoReturn:
        """Refuse the next token, and say what was wanted in its place."""
        found = self.tokens[self.index][0]
        if not found.isascii():
            advice = (
                f"That is {unicodedata.name(found, 'no character')}, which has no meaning here."
            )
        seen = shown(found) if found else "nothing"
        self.fail(f"Expected {wanted}, but found {seen}. {_ADVICE.get(found, advice)}")

    def unknown(self, word: str) -> NoReturn:
        """Refuse a name, and list those that are known."""
        guess = nearest(word, [*self.variables, *CONSTANTS, *self.functions])
        self.fail(
            f"The name {shown(word)} is unknown. "
            + (f"Did you mean {guess!r}? " if guess else "")
            + f"The variables here are: {', '.join(self.variables) or 'none'}. "
            + f"The functions are: {', '.join(self.functions)}."
        )

    def fail(self, reason: str) -> NoReturn:
        column = self.tokens[self.index][1] + 1
        raise InputError(
            f"{self.name} = {shown(self.text)}, at character {column}: {reason}".strip()
        )


def _is_condition(term: Term) -> bool:
    return isinstance(term, Call) and term.function in _CONDITIONS
