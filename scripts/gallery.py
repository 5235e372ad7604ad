"""`python -m scripts.gallery [NAME ...]` redraws the manual's pictures.

It runs the commands that the tutorial and the gallery show, and photographs the reports in
Chromium. `pictures/NAME.png` on a page is taken from the results of the command above it.
"""

import io
import os
import re
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from PIL import Image

from scripts import simulated_groups
from tests.app.browser import open_page

DOCS = Path(__file__).parents[1] / "docs"
PAGES = (DOCS / "tutorial.md", DOCS / "gallery.md")
_STEP = re.compile(r"^```sh\n(boldscout .*?)^```|\(pictures/([\w-]+)\.png\)", re.DOTALL | re.M)
_SETTLING_MS = 3000  #: for the viewer to draw
_CARDS = """
    nav, .viewer, .findings > .note, .card:nth-child(n+{first_hidden}) {{ display: none }}
    .findings.live {{ grid-template-columns: 1fr; width: 1100px }}
    .live .static {{ display: block }}
"""


@dataclass(frozen=True)
class Picture:
    selector: str
    page: str = "group.html"
    style: str = "nav { display: none }"
    card: str = ""  #: the end of the name of a card to choose first


def _findings(analysis: str, n_cards: int) -> Picture:
    return Picture(f"[id$=-{analysis}] .findings", style=_CARDS.format(first_hidden=n_cards + 1))


def _figure(name: str, page: str = "group.html") -> Picture:
    return Picture(f"figure:has(a[href$='_{name}.svg']) img", page)


PICTURES = {
    "report": Picture("header", style="nav { display: none } header { width: 1120px }"),
    "viewer": Picture(".viewer", card="face"),
    "preprocessing": _figure("normalisation", "sub-02.html"),
    "glm": _figure("design", "sub-02.html"),
    "evidence": _figure("null"),
    "groups": _figure("groups1"),
    "published_systems": _findings("systems", 3),
    "published_blobs": _figure("maps1"),
    **{name: _findings(name, 6) for name in ("systems", "profiles")},
    **{name: _findings(name, 3) for name in ("ica", "networks", "sources", "blobs")},
}
#: What writes each study that is not among the real data, by its name in the command.
SIMULATED: dict[str, Callable[[Path], None]] = {"simulated": simulated_groups.write_study}


def steps(page: Path) -> list[tuple[list[str], list[str]]]:
    """Each command's words after `boldscout`, with the names of the pictures below it."""
    found: list[tuple[list[str], list[str]]] = []
    for command, picture in _STEP.findall(page.read_text()):
        if command:
            words = shlex.split(command.replace("\\\n", " "))[1:]
            found.append((list(map(os.path.expandvars, words)), []))
        else:
            found[-1][1].append(picture)
    return found


def photograph(results: Path, name: str) -> None:
    picture = PICTURES[name]
    with open_page(results / picture.page) as page:
        page.add_style_tag(content=picture.style)
        element = page.locator(picture.selector).first
        element.scroll_into_view_if_needed()
        if picture.card:
            page.locator(".card button", has_text=re.compile(f"{picture.card}$")).first.click()
        page.wait_for_timeout(_SETTLING_MS)
        shot = Image.open(io.BytesIO(element.screenshot())).convert("RGB")
    # A palette keeps the repository small.
    small = shot.quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=1, dither=Image.Dither.NONE)
    small.save(DOCS / "pictures" / f"{name}.png", optimize=True)


def main(names: list[str]) -> None:
    if not (data := os.environ.get("BOLDSCOUT_TEST_DATA")):
        sys.exit("Set BOLDSCOUT_TEST_DATA to the folder of real data; see docs/contributing.md.")
    os.environ["DATA"] = str(Path(data).resolve())
    with tempfile.TemporaryDirectory() as scratch:
        for words, pictures in (step for page in PAGES for step in steps(page)):
            if wanted := [name for name in pictures if name in names or not names]:
                if write_study := SIMULATED.get(words[0]):
                    write_study(Path(scratch, words[0]))
                program = Path(sys.executable).with_name("boldscout")
                subprocess.run([program, *words], cwd=scratch, check=True)
                for name in wanted:
                    photograph(Path(scratch, words[1]), name)


if __name__ == "__main__":
    main(sys.argv[1:])
