"""`python -m scripts.generate` rewrites the files that are made from the code."""

from pathlib import Path

from scripts.api_pages import api_pages
from scripts.descriptor import descriptor
from scripts.reference import flags_page

ROOT = Path(__file__).parents[1]


def generated() -> dict[Path, str]:
    return {
        ROOT / "containers" / "boutiques.json": descriptor(),
        ROOT / "docs" / "flags.md": flags_page(),
        **{ROOT / "docs" / name: text for name, text in api_pages().items()},
    }


if __name__ == "__main__":
    for path, text in generated().items():
        path.write_text(text, encoding="utf-8")
