"""`python -m scripts.generate` rewrites the files that are made from the code."""

from pathlib import Path

from scripts.descriptor import descriptor
from scripts.reference import api_page, flags_page

ROOT = Path(__file__).parents[1]
GENERATED = {
    ROOT / "containers" / "boutiques.json": descriptor,
    ROOT / "docs" / "api.md": api_page,
    ROOT / "docs" / "flags.md": flags_page,
}

if __name__ == "__main__":
    for path, make in GENERATED.items():
        path.write_text(make(), encoding="utf-8")
