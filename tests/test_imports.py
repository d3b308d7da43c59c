"""Imports run one way, and the library loads none of the command line's frameworks."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import maed_unfold

PACKAGE = Path(maed_unfold.__file__).parent
FRAMEWORKS = {"lightning", "pytorch_lightning", "hydra", "omegaconf", "matplotlib"}
ABOVE_FILES = {"cli", "benchmark", "training", "evaluation"}
FORBIDDEN = {
    "cli": set(),
    "benchmark": {"cli", "hydra", "omegaconf"},
    "training": {"cli", "benchmark", "evaluation", "hydra", "omegaconf"},
    "evaluation": {"cli", "benchmark", "training", "hydra", "omegaconf", "lightning"},
    "files": ABOVE_FILES | FRAMEWORKS - {"matplotlib"},
    "link": ABOVE_FILES | FRAMEWORKS | {"files", "receivers"},
    "receivers": ABOVE_FILES | FRAMEWORKS | {"files", "link"},
}
BELOW_ALL = FRAMEWORKS | set(FORBIDDEN)


def imported_by(path):
    """Yield the libraries and the parts of this package that a file imports, anywhere in it."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                yield f"{prefix}{alias.name}".removeprefix("maed_unfold.").split(".")[0]


@pytest.mark.parametrize("part", FORBIDDEN)
def test_imports_run_one_way(part):
    paths = list((PACKAGE / part).rglob("*.py"))
    assert paths
    assert not [(p.name, name) for p in paths for name in imported_by(p) if name in FORBIDDEN[part]]


def test_the_modules_that_all_parts_share_import_no_part():
    paths = [path for path in PACKAGE.glob("*.py") if path.name != "__main__.py"]
    assert not [(p.name, name) for p in paths for name in imported_by(p) if name in BELOW_ALL]


def test_the_public_names_load_no_framework():
    code = (
        "import sys, maed_unfold; assert 'torch' not in sys.modules;"
        "from maed_unfold import *; load('so-maed-16qam'); print(*sys.modules)"
    )
    process = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
    loaded = set(process.stdout.split())
    assert "torch" in loaded and not loaded & FRAMEWORKS
