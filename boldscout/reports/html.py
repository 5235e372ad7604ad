"""Sections as one self-contained HTML file, with each figure also saved by itself."""

import io
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from markupsafe import Markup
from matplotlib.figure import Figure
from PIL import Image

from boldscout import __version__
from boldscout.arrays import Array
from boldscout.derivatives.atomic import write_text
from boldscout.derivatives.colors import PALETTE, color
from boldscout.meshes import package_file
from boldscout.plotting.label_maps import BrainMap
from boldscout.plotting.maps import plot_brain_map, thumbnail
from boldscout.reports import blocks
from boldscout.reports.figure_files import FigureSaver, data_url
from boldscout.reports.places import legend_of
from boldscout.reports.viewer import ViewerData

_CSS_PIXELS_PER_INCH = 110
_MOST_ROWS = 500


class Page:
    def __init__(self, out: Path, name: str, n_jobs: int = 1) -> None:
        out.mkdir(parents=True, exist_ok=True)
        self._out, self._name, self._saver = out, name, FigureSaver(n_jobs, out)
        self._unsaved: dict[Path, Figure] = {}
        self._images: list[dict[str, Any]] = []
        self._sections: list[dict[str, Any]] = []
        self._viewer = ViewerData()
        self._overview: dict[str, Any] | None = None  #: the picture of the first findings

    def add(self, task: str, product: str, section: blocks.Section) -> None:
        stem = f"{self._name}_task-{task}_desc-{product}"
        shown = [self._render(block, stem) for block in section.blocks]
        self._start_saving()
        for block, own in zip(section.blocks, shown, strict=True):
            if isinstance(block, blocks.Findings):
                own |= self._maps(block, stem)
        self._sections.append(
            {
                "id": f"{task}-{product}",
                "task": task,
                "title": section.title,
                "summary": section.summary,
                "blocks": shown,
            }
        )
        pictures = (block.get("picture") for block in shown)
        if self._overview is None and (picture := next(filter(None, pictures), None)):
            self._overview = picture | {"section": section.title}

    def write(self, **frame: Any) -> Path:
        self._start_saving()
        environment = jinja2.Environment(
            loader=jinja2.PackageLoader("boldscout.reports"),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        template, urls = environment.get_template("page.html"), self._saver.finish()
        for image in self._images:
            image["source"] = urls[self._out / image["file"]]
        # Only pages with maps need the viewer.
        niivue = package_file("nilearn", "_assets", "js", "niivue.umd.js")
        text = template.render(
            name=self._name,
            version=__version__,
            sections=self._sections,
            several_tasks=len({section["task"] for section in self._sections}) > 1,
            viewer={"arrays": self._viewer.arrays, "palette": PALETTE},
            niivue=Markup(niivue.read_text(encoding="utf-8")) if self._viewer.arrays else "",
            color=color,
            overview=self._overview,
            **frame,
        )
        return write_text(self._out / f"{self._name}.html", text)

    def close(self) -> None:
        """Stop drawing, if the page was not written."""
        self._saver.close()

    def _start_saving(self) -> None:
        if self._unsaved:
            self._saver.start(self._unsaved)
            self._unsaved = {}

    def _render(self, block: blocks.Block, stem: str) -> dict[str, Any]:
        shown = {"kind": type(block).__name__, **vars(block)}
        match block:
            case blocks.Figure():
                shown["image"] = self._image(block.figure, f"{stem}_{block.name}")
            case blocks.Table():
                shown |= _cells(block.table)
            case blocks.Findings():
                shown["images"] = [
                    card.figure and self._image(card.figure, f"{stem}_{block.name}{card.index}")
                    for card in block.cards
                ]
        return shown

    def _maps(self, block: blocks.Findings, stem: str) -> dict[str, Any]:
        """Every map for the viewer, and the first also as a figure and on each card."""
        shown: dict[str, Any] = {"maps": [], "picture": None, "thumbnails": {}}
        names = {card.index: legend_of(card) for card in block.cards}
        for labels in block.maps:
            brain = BrainMap.load(labels.path, labels.background)
            if brain.volume is None and not brain.hemispheres:
                continue
            shown["maps"].append(self._viewer.add(labels.title, brain))
            if shown["picture"] is None and (figure := plot_brain_map(brain, names)):
                image = self._image(figure, f"{stem}_{block.name}Map")
                shown["picture"] = {"image": image, "title": labels.title}
                shown["thumbnails"] = {index: _png(thumbnail(brain, index)) for index in names}
        return shown | {"undrawn": len(shown["maps"]) < len(block.maps)}

    def _image(self, figure: Figure, stem: str) -> dict[str, Any]:
        """What the page needs to show a figure. `write` fills in its source."""
        width, height = np.round(figure.get_size_inches() * _CSS_PIXELS_PER_INCH).astype(int)
        image = {"file": f"figures/{stem}.svg", "width": width, "height": height}
        self._unsaved[self._out / f"figures/{stem}.svg"] = figure
        self._images.append(image)
        return image


def _png(picture: Array | None) -> str | None:
    if picture is None:
        return None
    file = io.BytesIO()
    Image.fromarray((255 * picture).astype(np.uint8)).save(file, "png")
    return data_url("png", file.getvalue())


def _cells(table: pd.DataFrame) -> dict[str, Any]:
    rows = table.head(_MOST_ROWS).itertuples(index=False)
    return {
        "header": [str(name) for name in table.columns],
        "numeric": [pd.api.types.is_numeric_dtype(dtype) for dtype in table.dtypes],
        "rows": [[_text(cell) for cell in row] for row in rows],
        "rows_left_out": max(0, len(table) - _MOST_ROWS),
    }


def _text(cell: Any) -> str:
    if pd.isna(cell):
        return "–"
    if isinstance(cell, bool | np.bool_):
        return "yes" if cell else "no"
    if isinstance(cell, float | np.floating):
        return f"{cell:,.0f}" if abs(float(cell)) >= 1000 else f"{cell:.3g}"
    return str(cell)
