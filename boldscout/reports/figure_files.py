"""A page's figures, each saved for print and encoded for the page."""

import base64
import io
import multiprocessing
import sys
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from boldscout.derivatives.atomic import atomic_path, write_text

_SCREEN_DPI = 144
_PRINT_DPI = 300
_LARGEST_SVG_BYTES = 150_000  #: a larger figure is shown as a PNG, to keep the page light


def save_figures(figures: Mapping[Path, Figure], n_jobs: int = 1) -> list[str]:
    """Write each figure as SVG to its path. Returns each as a data URL.

    Drawing holds the GIL, so the work is shared with forked processes.
    """
    with tempfile.TemporaryDirectory(prefix="boldscout-") as scratch:
        urls = {path: Path(scratch, str(at)) for at, path in enumerate(figures)}

        def draw(path: Path) -> None:
            write_text(urls[path], _save(figures[path], path))

        def draw_unclaimed() -> None:
            for path, url in urls.items():
                # What fails here is drawn again below, where its error can be raised.
                with suppress(Exception):
                    url.with_suffix(".claimed").touch(exist_ok=False)
                    draw(path)

        if sys.platform == "linux" and (n_forks := min(n_jobs, len(figures))) > 1:
            context = multiprocessing.get_context("fork")
            forks = [context.Process(target=draw_unclaimed, daemon=True) for _ in range(n_forks)]
            for fork in forks:
                fork.start()
            for fork in forks:
                fork.join()
        for path in (path for path, url in urls.items() if not url.exists()):
            draw(path)
        return [url.read_text() for url in urls.values()]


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
