"""A page's figures, each saved for print and encoded for the page."""

import base64
import io
import multiprocessing
import signal
import sys
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from boldscout.derivatives.atomic import atomic_path, write_text

_SCREEN_DPI = 144
_PRINT_DPI = 300
_LARGEST_SVG_BYTES = 300_000  #: a larger figure is shown as a PNG, to keep the page light


class FigureSaver:
    """Writes figures as SVG files, and keeps each as a data URL.

    Drawing holds the GIL, so forked processes begin a batch while the caller makes the next. They
    hand their work over in a private folder under `scratch`, or under the system's temporary one.
    """

    def __init__(self, n_jobs: int = 1, scratch: Path | None = None) -> None:
        self._under = scratch
        self._n_forks = n_jobs - 1 if sys.platform == "linux" else 0
        self._urls: dict[Path, str] = {}
        self._batch: Mapping[Path, Figure] = {}
        self._forks: list[BaseProcess] = []
        self._scratch: tempfile.TemporaryDirectory[str] | None = None

    def start(self, figures: Mapping[Path, Figure]) -> None:
        """Finish the batch before, and begin this one."""
        self.finish()
        self._batch = figures
        self._scratch = tempfile.TemporaryDirectory(prefix="_figures-", dir=self._under)
        for _ in range(min(self._n_forks, len(figures))):
            fork = multiprocessing.get_context("fork").Process(target=self._in_fork, daemon=True)
            fork.start()
            self._forks.append(fork)

    def finish(self) -> dict[Path, str]:
        """The data URLs of all figures so far, by their files."""
        if self._scratch is not None:
            with closing(self):
                if self._forks:
                    self._draw_unclaimed()
                for fork in self._forks:
                    fork.join()
                for path, url in self._url_files():
                    self._urls[path] = (
                        url.read_text() if url.exists() else _save(self._batch[path], path)
                    )
        return self._urls

    def close(self) -> None:
        """Give up what is unfinished, and leave no fork drawing."""
        for fork in self._forks:
            fork.kill()
            fork.join()
        if self._scratch is not None:
            self._scratch.cleanup()
        self._batch, self._forks, self._scratch = {}, [], None

    def _in_fork(self) -> None:
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C ends it without a traceback
        self._draw_unclaimed()

    def _url_files(self) -> list[tuple[Path, Path]]:
        assert self._scratch is not None
        return [(path, Path(self._scratch.name, str(at))) for at, path in enumerate(self._batch)]

    def _draw_unclaimed(self) -> None:
        # The largest first, so that none is left for one process at the end.
        for path, url in sorted(self._url_files(), key=lambda one: -len(self._batch[one[0]].axes)):
            # What fails here is drawn again by `finish`, where its error can be raised.
            with suppress(Exception):
                url.with_suffix(".claimed").touch(exist_ok=False)
                write_text(url, _save(self._batch[path], path))


def data_url(kind: str, content: bytes) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def _save(figure: Figure, path: Path) -> str:
    if layout := figure.get_layout_engine():
        # Once, here: with an engine, each save would first draw the figure to lay it out.
        with _without_glyph_warnings():
            layout.execute(figure)
        figure.set_layout_engine(None)
    svg = _encoded(figure, "svg", _PRINT_DPI)
    with atomic_path(path) as partial:
        partial.write_bytes(svg)
    if len(svg) > _LARGEST_SVG_BYTES:
        return data_url("png", _encoded(figure, "png", _SCREEN_DPI))
    return data_url("svg+xml", svg)


def _encoded(figure: Figure, kind: str, dpi: int) -> bytes:
    """Text stays text, so that it can be edited. Fixed ids and no date give fixed bytes."""
    style: Any = {"svg.fonttype": "none", "svg.hashsalt": "boldscout"}
    file, metadata = io.BytesIO(), {"Date" if kind == "svg" else "Software": None}
    with _without_glyph_warnings(), matplotlib.rc_context(style):
        figure.savefig(file, format=kind, dpi=dpi, metadata=metadata)
    return file.getvalue()


@contextmanager
def _without_glyph_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        yield
