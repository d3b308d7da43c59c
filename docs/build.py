"""Builds the manual into site/, from docs/ and the pages that are generated for it."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

from generated import notebooks, reference

ROOT = Path(__file__).parents[1]
STAGE = ROOT / "build" / "docs"
# This build of MathJax draws its own glyphs, so the site needs no other host.
MATHJAX = ROOT / ".venv" / "node_modules" / "mathjax"
TOP_PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "CONTRIBUTING.md"}
CODE = re.compile(r"<code.*?</code>|<script.*?</script>", re.DOTALL)


def stage() -> None:
    shutil.rmtree(STAGE, ignore_errors=True)
    shutil.copytree(ROOT / "docs", STAGE, ignore=shutil.ignore_patterns("generated", "*.py"))
    for name, place in TOP_PAGES.items():
        text = (ROOT / name).read_text(encoding="utf-8")
        text = text.replace("](docs/", "](").replace("](README.md", "](index.md")
        (STAGE / place).write_text(text, encoding="utf-8")
    for name in ("LICENSE", "CITATION.cff"):
        shutil.copy(ROOT / name, STAGE)
    (STAGE / "assets" / "mathjax").mkdir()
    for name in ("es5/tex-svg-full.js", "LICENSE"):
        shutil.copy(MATHJAX / name, STAGE / "assets" / "mathjax")
    notebooks.write_pages(STAGE)
    reference.write_pages(STAGE / "reference")


def unread_formulas() -> list[str]:
    """Return each `$` that is left in the site's text."""
    return [
        f"{page.relative_to(ROOT)}: this is not read as a formula: {rest}"
        for page in (ROOT / "site").rglob("*.html")
        for rest in re.findall(r"\$.{0,60}", CODE.sub("", page.read_text(encoding="utf-8")))
    ]


if __name__ == "__main__":
    stage()
    command = [sys.executable, "-m", "zensical", "build", "--clean", "--strict"]
    failed = subprocess.run(command, cwd=ROOT, check=False).returncode
    sys.exit(failed or "\n".join(unread_formulas()) or 0)
