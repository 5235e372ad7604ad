"""Collect what is wrong with a study, so that one message can tell all of it."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

from boldscout.errors import InputError, Problem, StudyWarning, raise_together, warn
from boldscout.phrases import listed

_MOST_NAMED = 3  # files that a message about many lists by name


class Findings:
    """The problems found so far."""

    def __init__(self) -> None:
        self.problems: list[str] = []
        self.hints: list[str] = []  #: ways round the problems, told after them

    def add(self, problem: Problem | InputError) -> None:
        self.problems.append(str(problem))

    @contextmanager
    def noting(self) -> Iterator[None]:
        """Note an `InputError` raised inside, and carry on after the block."""
        try:
            yield
        except InputError as error:
            self.add(error)


@contextmanager
def gathering() -> Iterator[Findings]:
    """On leaving, give each kind of warning once, and raise one error for all problems."""
    findings = Findings()
    with warnings.catch_warnings(record=True) as caught, findings.noting():
        warnings.simplefilter("always", StudyWarning)
        yield findings
    ours = [str(found.message) for found in caught if issubclass(found.category, StudyWarning)]
    for message in _thinned(_merged(ours)):
        warn(message)
    try:
        raise_together(map(InputError, _merged(findings.problems)))
    except InputError as error:
        raise InputError("\n".join([str(error), *findings.hints])) from None


def _thinned(messages: list[str]) -> Iterator[str]:
    """Of many messages that differ only in their place and numbers, the first and a count."""
    alike = defaultdict(list)
    for message in messages:
        alike[re.sub(r"[\d.,]+", "", message.partition(": ")[2]) or message].append(message)
    for first, *others in alike.values():
        places = listed((message.partition(": ")[0] for message in others), _MOST_NAMED)
        yield from (
            [f"{first} Likewise {places}."] if len(others) > _MOST_NAMED else [first, *others]
        )


def _merged(messages: list[str]) -> list[str]:
    """Messages of the form "place: words", with those that differ only in the place joined."""
    places = defaultdict(list)
    for message in dict.fromkeys(messages):
        place, colon, words = message.partition(": ")
        places[colon + words if colon else message].append(place if colon else "")
    return [_listed_places(where) + words for words, where in places.items()]


def _listed_places(places: list[str]) -> str:
    return (
        listed(places)
        if all(p.startswith("task-") for p in places)
        else listed(places, _MOST_NAMED)
    )
