"""What a report section is made of. All text is plain, and is escaped when the page is made."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import matplotlib.figure
import pandas as pd


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Paragraph:
    text: str


@dataclass(frozen=True)
class Figure:
    """Shown in the page, and saved under figures/ for use in a paper."""

    name: str  #: letters and digits, distinct within the section; ends up in the file's name
    title: str
    figure: matplotlib.figure.Figure
    how_to_read: str


@dataclass(frozen=True)
class Table:
    title: str
    table: pd.DataFrame  #: an "index" column gets each row's colour; NaN shows as a dash
    how_to_read: str
    marked: Collection[tuple[int, str]] = ()  #: the row's position and the column of outliers


@dataclass(frozen=True)
class Card:
    """One system, network, source or blob."""

    index: int  #: its value in the label maps, which also sets its colour
    name: str
    facts: dict[str, str] = field(default_factory=dict)
    figure: matplotlib.figure.Figure | None = None  #: about 4 by 1.8 inches


@dataclass(frozen=True)
class LabelMap:
    title: str  #: such as "sub-01" or "group"
    path: Path  #: a dseg volume or CIFTI file
    background: Path | None = None  #: a volume to draw it on, outside a template


@dataclass(frozen=True)
class Findings:
    """Cards beside a viewer. Choosing a card or a map updates it, and each card shows its map."""

    cards: Sequence[Card]
    maps: Sequence[LabelMap]
    how_to_read: str
    name: str = "card"  #: in the file names of the cards' figures; distinct within the section


Block = Heading | Paragraph | Figure | Table | Findings


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[Block]
    #: Plain sentences for the top of the page: what was found, and whether the fit converged.
    summary: Sequence[str] = ()
