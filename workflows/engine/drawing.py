"""What --write-graph draws: every step of a run, whether or not it had to be run again."""

import json
import shutil
import subprocess
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from boldscout.derivatives.atomic import atomic_path, write_text
from boldscout.derivatives.manifests import Manifest, read_manifest
from boldscout.workflows.engine.graph import Graph

#: Graphviz takes minutes over more steps than this, and nobody could read the picture.
_MOST_STEPS_RENDERED = 500
_STYLE = """\
  graph [compound=true, rankdir=LR, style=rounded, color=gray50, fontname=sans, fontsize=11];
  node [shape=box, style="rounded,filled", fillcolor=white, fontname=sans, fontsize=10];
  edge [fontname=sans, fontsize=8];"""


@dataclass(frozen=True)
class Drawn:
    """A product's graph, and its manifest with the derivatives that it reads."""

    graph: Graph
    manifest: Manifest


def draw(root: Path, name: str, products: Sequence[Drawn]) -> Path:
    """Write logs/graphs/NAME.dot."""
    lines = [f"digraph {json.dumps(name)} {{", _STYLE]
    for product in products:
        lines += _cluster(product)
    lines += [*_between(root, products), "}", ""]
    return write_text(root / "logs" / "graphs" / f"{name}.dot", "\n".join(lines))


def render(dot_file: Path, products: Sequence[Drawn]) -> None:
    """Write an SVG beside it, where Graphviz is installed."""
    picture = dot_file.with_suffix(".svg")
    picture.unlink(missing_ok=True)
    n_steps = sum(len(product.graph.steps) for product in products)
    if (dot := shutil.which("dot")) and n_steps <= _MOST_STEPS_RENDERED:
        with atomic_path(picture) as partial:
            subprocess.run([dot, "-Tsvg", "-o", partial, dot_file], check=True)


def _cluster(product: Drawn) -> Iterator[str]:
    """Shaded steps are published. An arrow is named after the argument that it feeds."""
    graph, name = product.graph, product.manifest.name
    yield f'  subgraph "cluster_{name}" {{'
    yield f'    label="{name.replace("_", " ")}";'
    for step in graph.steps:
        shade = ", fillcolor=lightblue" if step in graph.published else ""
        yield f'    "{name}.{step.name}" [label="{step.name}"{shade}];'
        for port, output in step.interface.connections():
            yield f'    "{name}.{output.step}" -> "{name}.{step.name}" [label="{port}"];'
    yield "  }"


def _between(root: Path, products: Sequence[Drawn]) -> Iterator[str]:
    """An arrow to each product from those whose files it reads."""
    makers: dict[str, Drawn] = {}
    for product in products:
        path = product.manifest.path(root)
        published = read_manifest(path)
        files = [path.relative_to(root).as_posix(), *(published.files if published else ())]
        makers |= dict.fromkeys(files, product)
    for product in products:
        target = product.manifest.name
        first = f"{target}.{product.graph.steps[0].name}"
        sources = (makers[file] for file in product.manifest.inputs if file in makers)
        for name, last in {s.manifest.name: s.graph.steps[-1].name for s in sources}.items():
            clusters = f'ltail="cluster_{name}", lhead="cluster_{target}"'
            yield f'  "{name}.{last}" -> "{first}" [{clusters}, color=gray50];'
