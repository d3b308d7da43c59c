"""Lists every public name in the reference, on the page of the folder that defines it."""

import ast
import json
import re
from collections.abc import Iterator
from pathlib import Path

PACKAGE = Path(__file__).parents[2] / "maed_unfold"
EXPORTS = {
    "maed_unfold": "__init__.pyi",
    "maed_unfold.nr": "nr/__init__.py",
    "maed_unfold.evaluation": "evaluation/__init__.py",
}
TITLES = {
    "receivers": "Receivers",
    "nr": "5G uplink",
    "training": "Training",
    "evaluation": "Evaluation",
    "recordings": "Recordings",
    "link": "Links and jammers",
    "channels": "Channels",
    "phy": "Constellations, grids and waveforms",
    "errors": "Errors",
}


def write_pages(out: Path) -> None:
    out.mkdir()
    pages = {folder: [f"# {title}"] for folder, title in TITLES.items()}
    members = [f"!^(?!({'|'.join(sorted(shown_names()))})$)"]  # hides all others
    for public, defined in sorted(public_names(), key=lambda names: names[0].lower()):
        heading = public.removeprefix("maed_unfold.")
        options = json.dumps({"heading": heading, "toc_label": heading, "filters": members})
        pages[defined.split(".")[1]].append(f"::: {defined}\n    options: {options}")
    for folder, parts in pages.items():
        parts.insert(1, "All names are relative to the package `maed_unfold`.")
        (out / f"{folder}.md").write_text("\n\n".join(parts), encoding="utf-8")


def shown_names() -> set[str]:
    """Return the names that the manual uses. A class's other members are not public."""
    pages = [*(PACKAGE.parent / "docs").glob("*.md"), *PACKAGE.parent.glob("docs/*/*.ipynb")]
    text = "\n".join(page.read_text(encoding="utf-8") for page in pages)
    return {"forward", *re.findall(r"(?:[`.]|def )([a-z][a-z_]*)\b", text)}


def public_names() -> Iterator[tuple[str, str]]:
    """Yield each name's public path, and the path of its definition."""
    for package, file in EXPORTS.items():
        for node in ast.parse((PACKAGE / file).read_text(encoding="utf-8")).body:
            if isinstance(node, ast.ImportFrom) and node.module:
                module = f"{package}.{node.module}" if node.level else node.module
                for alias in node.names:
                    yield f"{package}.{alias.name}", f"{module}.{alias.name}"
