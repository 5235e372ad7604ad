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
from boldscout.reports.figure_files import data_url, save_figures
from boldscout.reports.places import legend_of
from boldscout.reports.viewer import ViewerData

_CSS_PIXELS_PER_INCH = 110
_MOST_ROWS = 500


class Page:
    def __init__(self, out: Path, name: str, n_jobs: int = 1) -> None:
        self._out, self._name, self._n_jobs = out, name, n_jobs
        self._unsaved: list[tuple[Figure, dict[str, Any]]] = []
        self._sections: list[dict[str, Any]] = []
        self._viewer = ViewerData()
        self._overview: dict[str, Any] | None = None  #: the picture of the first findings

    def add(self, task: str, product: str, section: blocks.Section) -> None:
        stem = f"{self._name}_task-{task}_desc-{product}"
        self._sections.append(
            {
                "id": f"{task}-{product}",
                "task": task,
                "title": section.title,
                "summary": section.summary,
                "blocks": [self._render(block, stem) for block in section.blocks],
            }
        )
        figures = {self._out / image["file"]: figure for figure, image in self._unsaved}
        sources = dict(zip(figures, save_figures(figures, self._n_jobs), strict=True))
        for _, image in self._unsaved:
            image["source"] = sources[self._out / image["file"]]
        self._unsaved.clear()
        pictures = (block.get("picture") for block in self._sections[-1]["blocks"])
        if self._overview is None and (picture := next(filter(None, pictures), None)):
            self._overview = picture | {"section": section.title}

    def write(self, **frame: Any) -> Path:
        environment = jinja2.Environment(
            loader=jinja2.PackageLoader("boldscout.reports"),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        # Only pages with maps need the viewer.
        niivue = package_file("nilearn", "_assets", "js", "niivue.umd.js")
        text = environment.get_template("page.html").render(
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
                shown |= self._maps(block, stem)
        return shown

    def _maps(self, block: blocks.Findings, stem: str) -> dict[str, Any]:
        """Every map for the viewer, and the first also as a figure and on each card."""
        shown: dict[str, Any] = {"maps": [], "picture": None, "thumbnails": {}}
        for labels in block.maps:
            brain = BrainMap.load(labels.path, labels.background)
            if brain.volume is None and not brain.hemispheres:
                continue
            shown["maps"].append(self._viewer.add(labels.title, brain))
            names = {card.index: legend_of(card) for card in block.cards}
            if shown["picture"] is None and (figure := plot_brain_map(brain, names)):
                image = self._image(figure, f"{stem}_{block.name}Map")
                shown["picture"] = {"image": image, "title": labels.title}
                shown["thumbnails"] = {index: _png(thumbnail(brain, index)) for index in names}
        return shown | {"undrawn": len(shown["maps"]) < len(block.maps)}

    def _image(self, figure: Figure, stem: str) -> dict[str, Any]:
        """What the page needs to show a figure. `add` saves it, and fills in its source."""
        width, height = np.round(figure.get_size_inches() * _CSS_PIXELS_PER_INCH).astype(int)
        image = {"file": f"figures/{stem}.svg", "width": width, "height": height}
        self._unsaved.append((figure, image))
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
