"""Makes a page of each tutorial's notebook, with the outputs that are stored in it."""

import base64
import json
import re
from pathlib import Path

DOWNLOAD = "Download this tutorial as a notebook"


def write_pages(docs: Path) -> None:
    """Also lead links to a tutorial to its page. Only the download link keeps the notebook."""
    for page in docs.rglob("*.md"):
        text = re.sub(r"(\]\([\w/.]+)\.ipynb\)", r"\1.md)", page.read_text(encoding="utf-8"))
        page.write_text(text, encoding="utf-8")
    for path in docs.rglob("*.ipynb"):
        text, pictures = as_markdown(json.loads(path.read_bytes())["cells"], path)
        text = re.sub(rf"(?<!{DOWNLOAD})(\]\([\w/.]+)\.ipynb\)", r"\1.md)", text)
        path.with_suffix(".md").write_text(text, encoding="utf-8")
        for name, picture in pictures.items():
            path.with_name(name).write_bytes(picture)


def as_markdown(cells: list[dict], path: Path) -> tuple[str, dict[str, bytes]]:
    """Return the page, and its pictures by file name."""
    parts, pictures = [], {}
    for cell in cells:
        source = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            parts.append(source)
            continue
        if cell["execution_count"] is None:
            raise SystemExit(f"{path.name} has a cell that was not run. Run `make tutorials`.")
        parts.append(f"```python\n{source}\n```")
        for output in cell["outputs"]:
            data = output.get("data") or {"text/plain": output["text"]}
            if "image/png" in data:
                name = f"{path.stem}-{len(pictures) + 1}.png"
                pictures[name] = base64.b64decode("".join(data["image/png"]))
                parts.append(f"![The plot that the code above draws]({name})")
            else:
                printed = "".join(data["text/plain"]).rstrip()
                parts.append(f"```{{.text .output .no-copy}}\n{printed}\n```")
    parts.insert(1, f"[{DOWNLOAD}]({path.name})")
    return "\n\n".join(parts), pictures
