"""A formula's response, terms and offsets, as formulaic reads them."""

import keyword
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass

from mixarray.core.errors import MixarrayError, unknown
from mixarray.core.names import find_name
from mixarray.estimation.regression.formula.factor_code import FactorCode, too_deep
from mixarray.estimation.regression.formula.formula_whitelist import is_whitelisted
from mixarray.estimation.regression.formula.formulaic_adapter import (
    FUNCTIONS,
    WrittenTerm,
    read_side,
)

INTERCEPT = "Intercept"
MOST_COLUMNS = 2000
# No name in backticks can be this one.
_EVERY_OTHER = "`others`"
_WORD = re.compile(
    r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'
      | `(?P<quoted>[^`]+)`
      | (?P<name>[\w.]+)(?P<called>\s*\(|\s*=(?!=))?""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class ParsedFormula:
    text: str
    response: FactorCode
    terms: tuple[tuple[str, ...], ...]
    """The factors of each term. The intercept has none."""
    factors: dict[str, FactorCode]
    offsets: tuple[FactorCode, ...]

    @property
    def codes(self) -> list[FactorCode]:
        return [self.response, *self.factors.values(), *self.offsets]

    @property
    def names(self) -> list[str]:
        """The variables that it reads."""
        return list(dict.fromkeys(name for code in self.codes for name in code.names))


def columns_named(formulas: Iterable[str]) -> tuple[list[str], list[str]] | None:
    """The columns that a file must have, and those to read if it has them. None means all."""
    required: list[str] = []
    optional: list[str] = []
    for text in formulas:
        for code in parse_formula(text, None, [_EVERY_OTHER]).codes:
            if _EVERY_OTHER in code.names:
                return None
            # Inside Python, `a.b` may be one column and `scale` a column or the function.
            required += [n for n in code.names if code.is_variable or f"{n}." not in code.text]
            optional += [*code.names, *re.findall(r"[^\W\d][\w.]*", code.text)]
    return required, optional


def check_whitelisted(formula: str) -> None:
    """Refuse a formula of which any part would run as Python. Nothing is evaluated here."""
    for code in parse_formula(formula, None, [_EVERY_OTHER]).codes:
        if not is_whitelisted(code.tree):
            raise MixarrayError(
                f"{code.text!r} is not allowed in a plan. A formula there may hold variables, "
                "numbers, text, arithmetic, comparisons and the functions I, C, center, scale, "
                "poly, bs, cr, log, exp, sqrt and their like. Put a name with a dot in backticks, "
                "and compute anything else under [derive]."
            )


def parse_formula(
    text: object, known: Iterable[str] | None = None, others: Iterable[str] = ()
) -> ParsedFormula:
    """Parse `text`, checking its variables against the `known` ones. "." stands for `others`.

    A name in another letter case takes the spelling of the known one.
    """
    if not isinstance(text, str):
        raise MixarrayError(f"A formula is text, such as 'y ~ x + z', not {type(text).__name__}.")
    known = None if known is None else dict.fromkeys(known)
    spelt = _respelt(text, known or ())
    try:
        left = read_side(spelt, right=False) or []
        response = _factors(left[0], text, known) if len(left) == 1 else []
        used = {name for code in response for name in code.names}
        right = read_side(spelt, right=True, others=(n for n in others if n not in used))
    except (RecursionError, MemoryError):
        raise too_deep() from None
    if len(left) != 1 or right is None:
        raise MixarrayError(
            f"The formula {text!r} needs one response, a ~ and one sum of terms, as in "
            "'y ~ x + z'. Put arithmetic inside I(), as in 'I(a + b) ~ x'."
        )
    if len(right) > MOST_COLUMNS:
        raise MixarrayError(
            f"The formula has {len(right):,} terms, and a model may have {MOST_COLUMNS:,} "
            "coefficients. Take some out."
        )
    if len(response) != 1:
        raise MixarrayError(f"The response of {text!r} must be one variable, or an I().")
    terms, offsets = [], []
    factors: dict[str, FactorCode] = {}
    for term in right:
        codes = _factors(term, text, known)
        if not any(code.calls("offset") for code in codes):
            terms.append(tuple(code.text for code in codes))
            factors |= {code.text: code for code in codes}
        elif len(codes) == 1:
            offsets.append(codes[0].argument())
        else:
            raise MixarrayError(f"An offset cannot interact, as it does in {text!r}. Add it.")
    if response[0].text in factors:
        raise MixarrayError(
            f"{response[0].text!r} is on both sides of {text!r}. Take it out of the predictors."
        )
    return ParsedFormula(text, response[0], tuple(terms), factors, tuple(offsets))


def _respelt(text: str, known: Collection[str]) -> str:
    def spelling(word: re.Match[str]) -> str:
        if quoted := word["quoted"]:
            return f"`{find_name(quoted, known) or quoted}`"
        name = word["name"]
        if name is None or word["called"] or name in FUNCTIONS or keyword.iskeyword(name):
            return word[0]
        found = find_name(name, known) or name
        return f"`{found}`" if keyword.iskeyword(found) else found

    return _WORD.sub(spelling, text)


def _factors(term: WrittenTerm, text: str, known: Collection[str] | None) -> list[FactorCode]:
    codes = []
    for written, kind in term:
        if kind == "lookup" and known is not None and written not in known:
            raise unknown("variable", written, known, "the data")
        if written == "1" and kind == "literal":
            continue
        code = (
            FactorCode.variable(written) if kind == "lookup" else FactorCode.parse(written, known)
        )
        if kind == "literal" or (known and not code.names):
            raise MixarrayError(
                f"{written!r} in {text!r} is a constant. Put it inside I(), with a variable."
            )
        codes.append(code)
    return codes
