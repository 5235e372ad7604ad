"""A page's figures, each saved for print and encoded for the page."""

import base64
import io
import multiprocessing
import sys
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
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

    Drawing holds the GIL, so forked processes begin a batch while the caller makes the next.
    """

    def __init__(self, n_jobs: int = 1) -> None:
        self._n_forks = n_jobs - 1 if sys.platform == "linux" else 0
        self._urls: dict[Path, str] = {}
        self._batch: Mapping[Path, Figure] = {}
        self._forks: list[BaseProcess] = []
        self._scratch: tempfile.TemporaryDirectory[str] | None = None

    def start(self, figures: Mapping[Path, Figure]) -> None:
        """Finish the batch before, and begin this one."""
        self.finish()
        self._batch, self._scratch = figures, tempfile.TemporaryDirectory(prefix="boldscout-")
        for _ in range(min(self._n_forks, len(figures))):
            fork = multiprocessing.get_context("fork").Process(
                target=self._draw_unclaimed, daemon=True
            )
            fork.start()
            self._forks.append(fork)

    def finish(self) -> dict[Path, str]:
        """The data URLs of all figures so far, by their files."""
        if self._scratch is not None:
            with self._scratch:
                if self._forks:
                    self._draw_unclaimed()
                while self._forks:
                    self._forks.pop().join()
                for path, url in self._url_files():
                    self._urls[path] = (
                        url.read_text() if url.exists() else _save(self._batch[path], path)
                    )
            self._batch, self._scratch = {}, None
        return self._urls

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
