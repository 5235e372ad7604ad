"""The regions of a summary table, on the cards of the findings that it lists."""

import re
from dataclasses import replace
from pathlib import Path
from textwrap import shorten
from typing import Any

import pandas as pd

from boldscout.derivatives.names import group_file
from boldscout.derivatives.tables import read_table
from boldscout.plotting.style import plain
from boldscout.reports.blocks import Block, Card, Findings, Section

_NUMBERED = re.compile(r"(network|source|blob) ?[0-9]+")  #: a name that tells nothing
_NEARLY = 2 / 3
_LONGEST_REGION = 46  #: letters


def with_regions(section: Section, root: Path, task: str) -> Section:
    return replace(section, blocks=[_placed(block, root, task) for block in section.blocks])


def legend_of(card: Card) -> str:
    """Its name, and the region or two that hold most of it."""
    region = _main_region(card.facts)
    if not region or region in card.name or "Most like" in card.facts:
        return plain(card.name, 56)
    name = shorten(card.name, 32, placeholder="…")
    return f"{plain(name if name != '…' else card.name, 32)} · {plain(region, _LONGEST_REGION)}"


def _main_region(facts: dict[str, str]) -> str:
    """With the second, if that holds nearly as much and there is room."""
    region = facts.get("Region", "")
    shares = re.findall(r"(?:^|; )(.+?) ([0-9]+)%", region)[:2]
    leading = [name for name, share in shares if int(share) >= _NEARLY * int(shares[0][1])]
    if len(leading) < 2:
        return leading[0] if leading else region
    first, second = leading
    ending = second.rpartition(" ")[2]
    both = f"{first.removesuffix(f' {ending}')} and {second}"
    return both if len(both) <= _LONGEST_REGION else first


def _placed(block: Block, root: Path, task: str) -> Block:
    """A label map and its summary have the same `desc`."""
    if not isinstance(block, Findings) or not block.maps:
        return block
    desc = re.findall(r"desc-[^_]+", block.maps[0].path.name)
    if not desc or not (path := group_file(root, task, f"{desc[-1]}_summary.tsv")).exists():
        return block
    rows = {row["index"]: row for row in read_table(path, ("name", "region")).to_dict("records")}
    return replace(block, cards=[_card(card, rows.get(card.index, {})) for card in block.cards])


def _card(card: Card, row: dict[str, Any]) -> Card:
    facts = {}
    if not pd.isna(row.get("region")) and row["region"] != "n/a":
        facts["Region"] = row["region"]
    if row.get("network_overlap"):
        facts["Most like"] = f"Yeo's {row['nearest_network']} (Dice {row['network_overlap']:.2f})"
    name = card.name
    if (numbered := _NUMBERED.fullmatch(name)) and "Most like" in facts:
        name = f"{numbered[1]} most like {row['nearest_network']}"
    elif numbered and facts:
        name = f"{numbered[1]}: {_main_region(facts)}"
    return replace(card, name=name, facts=facts | card.facts)
