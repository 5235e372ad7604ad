"""Contrasts written as arithmetic on conditions and categories, such as "face - house"."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import NoReturn, Self

import numpy as np

from boldscout.arrays import Floats
from boldscout.errors import InputError, Problem
from boldscout.inputs.study import Task
from boldscout.phrases import quoted

_OPERATORS = {"+": "Plus", "-": "Minus", "*": "Times", "/": "Over", "(": "(", ")": ")"}
_BOUNDARY = re.compile(r"[\s+\-−*/()]|$")
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_QUOTED = re.compile(r"\"([^\"]*)\"|'([^']*)'|`([^`]*)`")
_DEEPEST = 20  # brackets within brackets; far below the limit of recursion


class ContrastError(InputError):
    """An expression that cannot be read."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.problem = problem


@dataclass(frozen=True)
class Contrast:
    """A weighted sum of conditions, and of categories, each the mean of its conditions."""

    expression: str  #: as the user wrote it
    name: str  #: such as "faceMinusHouse"; `derivatives.names.label` makes it fit a file name
    terms: tuple[tuple[float, tuple[str, ...]], ...]  #: a weight and the conditions that share it
    requested: bool = True  #: False for the one that stands in when none was asked for

    def weights(self, conditions: Sequence[str]) -> Floats | None:
        """A weight for each of `conditions`, or None if a term has none of them."""
        weights = np.zeros(len(conditions))
        for weight, members in self.terms:
            present = np.isin(conditions, members)
            if not present.any():
                return None
            weights[present] += weight / present.sum()
        return weights

    def within(self, conditions: Collection[str]) -> Self:
        """The same contrast, naming no condition but these."""
        terms = ((w, tuple(m for m in members if m in conditions)) for w, members in self.terms)
        return replace(self, terms=tuple(terms))


def parse_contrast(
    expression: str, conditions: Sequence[str], categories: Mapping[str, str] | None = None
) -> Contrast:
    """Read names, numbers, + - * / and brackets. `categories` maps conditions to categories.

    The longest name that fits is taken, so names may hold spaces and operators; quotes settle any
    doubt. A condition goes before a category of the same name.
    """
    members: dict[str, tuple[str, ...]] = {}
    for condition in conditions:
        if category := (categories or {}).get(condition):
            members[category] = (*members.get(category, ()), condition)
    members |= {condition: (condition,) for condition in conditions}
    parser = _Parser(expression, members)
    terms = tuple((weight, members[name]) for name, weight in parser.parse().items() if weight)
    name = parser.spelled_out()
    contrast = Contrast(expression, name, terms)
    weights = contrast.weights(conditions)
    if weights is None or not np.isfinite(weights).all() or not np.any(np.abs(weights) > 1e-12):
        parser.fail("gives no condition a usable weight")
    # A map is named after its contrast, and must not take the place of a condition's.
    taken = name in members and terms != ((1.0, members[name]),)
    return replace(contrast, name=f"({expression})") if taken else contrast


def chosen_contrasts(
    expressions: Sequence[str],
    conditions: Sequence[str],
    categories: Mapping[str, str] | None = None,
) -> tuple[Contrast, ...]:
    """The contrasts that were asked for or, failing any, the mean of all conditions."""
    if not expressions:
        only = conditions[0] if len(conditions) == 1 else None
        expression, name = only or "mean of all conditions", only or "meanOfConditions"
        return (Contrast(expression, name, ((1.0, tuple(conditions)),), requested=False),)
    return tuple(
        parse_contrast(text, conditions, categories) for text in dict.fromkeys(expressions)
    )


def task_contrasts(task: Task, expressions: Sequence[str]) -> tuple[Contrast, ...]:
    """Those of the task's --model and those asked for; failing any, the mean of its conditions.

    That mean leaves out modulators, whose effects are slopes.
    """
    of_model = tuple(
        Contrast(
            name,
            name if name in task.conditions else _camel_case(name),
            tuple((weight, (condition,)) for condition, weight in weights.items()),
        )
        for name, weights in task.contrasts.items()
    )
    if expressions:
        asked = [text for text in expressions if text not in task.contrasts]
        return of_model + (
            chosen_contrasts(asked, task.conditions, task.categories) if asked else ()
        )
    unmodulated = [name for name in task.conditions if name not in task.modulators]
    return of_model or chosen_contrasts((), unmodulated or task.conditions)


def _camel_case(name: str) -> str:
    """face_vs_house as faceVsHouse, as FitLins names its maps."""
    return re.sub(r"[ _]+(\w)", lambda match: match[1].upper(), name)


@dataclass(frozen=True)
class _Operand:
    """A condition named "2" reads both ways; its place in the expression decides."""

    text: str
    weights: dict[str, float] | None = None
    number: float | None = None


class _Parser:
    def __init__(self, expression: str, names: Collection[str]) -> None:
        self.expression = expression
        self.names = sorted(filter(None, names), key=len, reverse=True)
        self.tokens = list(self._tokenise(expression.strip()))
        self.position = 0

    def fail(
        self, cause: str, remedy: str = 'Write it like "a - b" or "(a + b)/2 - c"'
    ) -> NoReturn:
        raise ContrastError(Problem(f"--contrast {self.expression!r}", cause, remedy))

    def parse(self) -> dict[str, float]:
        weights = self._sum(depth=0)
        if self.position < len(self.tokens):
            self.fail("lacks an operator, or has a bracket too many")
        return weights

    def spelled_out(self) -> str:
        words = [t.text if isinstance(t, _Operand) else _OPERATORS[t] for t in self.tokens]
        # Capitals mark where words begin, unless they would make two names the same.
        folded = {name.lower() for name in self.names}
        if len(folded) == len(self.names):
            words[1:] = [word[:1].upper() + word[1:] for word in words[1:]]
        return "".join(words)

    def _tokenise(self, text: str) -> Iterator[str | _Operand]:
        operator_is_due = False
        while text:
            symbol = text[0].replace("−", "-")
            found = None if operator_is_due and symbol in _OPERATORS else self._read_operand(text)
            if found is None and symbol not in _OPERATORS:
                inside = _QUOTED.match(text)
                self._unknown(inside[0][1:-1] if inside else _BOUNDARY.split(text)[0])
            token, length = found or (symbol, 1)
            yield token
            operator_is_due = found is not None or symbol == ")"
            text = text[length:].lstrip()

    def _read_operand(self, text: str) -> tuple[_Operand, int] | None:
        """The name or number that `text` starts with, and its length there."""
        fitting = (n for n in self.names if text.startswith(n) and _BOUNDARY.match(text, len(n)))
        name, number = next(fitting, ""), _NUMBER.match(text)
        if number and number.end() >= len(name) and _BOUNDARY.match(text, number.end()):
            as_name = {name: 1.0} if name == number[0] else None
            return _Operand(number[0], as_name, float(number[0])), number.end()
        if name:
            return _Operand(name, {name: 1.0}), len(name)
        if (inside := _QUOTED.match(text)) and (name := inside[0][1:-1]) in self.names:
            return _Operand(name, {name: 1.0}), inside.end()
        return None

    def _unknown(self, word: str) -> NoReturn:
        close = get_close_matches(word, self.names, n=1)
        hint = f"The closest is {close[0]!r}. " if close else ""
        remedy = f"{hint}Choose from {quoted(sorted(self.names))}"
        self.fail(f"{word!r} is neither a condition nor a category", remedy)

    def _take(self, *operators: str) -> str | None:
        token = self.tokens[self.position] if self.position < len(self.tokens) else None
        if isinstance(token, str) and token in operators:
            self.position += 1
            return token
        return None

    def _sum(self, depth: int) -> dict[str, float]:
        total: dict[str, float] = {}
        sign: str | None = self._take("+", "-") or "+"
        while sign:
            for name, weight in self._product(depth).items():
                total[name] = total.get(name, 0.0) + (weight if sign == "+" else -weight)
            sign = self._take("+", "-")
        return total

    def _product(self, depth: int) -> dict[str, float]:
        factors = [("*", self._operand(depth))]
        while operator := self._take("*", "/"):
            factors.append((operator, self._operand(depth)))
        named = [i for i, (how, factor) in enumerate(factors) if how == "*" and factor.weights]
        if not named:
            self.fail("has a term without a condition")
        chosen = max(named, key=lambda i: (factors[i][1].number is None, i))
        weights, scale = factors.pop(chosen)[1].weights or {}, 1.0
        for how, factor in factors:
            if factor.number is None or (how == "/" and factor.number == 0):
                self.fail("multiplies or divides by a condition, or divides by zero")
            scale = scale * factor.number if how == "*" else scale / factor.number
        return {name: scale * weight for name, weight in weights.items()}

    def _operand(self, depth: int) -> _Operand:
        if self._take("("):
            if depth == _DEEPEST:
                self.fail("has too many brackets")
            weights = self._sum(depth + 1)
            if not self._take(")"):
                self.fail("lacks an operator or a closing bracket")
            return _Operand("", weights)
        token = self.tokens[self.position] if self.position < len(self.tokens) else None
        if not isinstance(token, _Operand):
            self.fail("is empty, or has an operator with nothing to act on")
        self.position += 1
        return token
