"""What a score needs of a study, said in a sentence that a report can print."""

from boldscout.errors import InputError


class TooFewError(InputError):
    """The study has too few subjects, conditions or categories for a score.

    Examples
    --------
    >>> try:
    ...     require("The score", 1, 2, "subjects")
    ... except TooFewError as error:
    ...     print(error)
    The score needs at least 2 subjects, and this study has 1.
    """


def require(score: str, count: int, fewest: int, things: str) -> None:
    if count < fewest:
        raise TooFewError(f"{score} needs at least {fewest} {things}, and this study has {count}.")
