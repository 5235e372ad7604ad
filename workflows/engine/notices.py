"""Collect the warnings that are meant for the reader of the results."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from boldscout.errors import StudyWarning


@contextmanager
def collected_notices(tell: Callable[[str], None] | None = None) -> Iterator[list[str]]:
    """Yield a list that gains each `StudyWarning` once. Libraries' warnings go to the `-v` log."""
    notices: list[str] = []

    def keep(message: Warning | str, category: type[Warning], *where: Any, **_: Any) -> None:
        if not issubclass(category, StudyWarning):
            logging.getLogger("boldscout").info("%s:%s: %s", *where[:2], message)
        elif str(message) not in notices:
            notices.append(str(message))
            if tell:
                tell(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", StudyWarning)
        warnings.showwarning = keep
        yield notices
