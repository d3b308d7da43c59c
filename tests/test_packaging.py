"""What an editor and an installer see of the package."""

import ast
import runpy
import sys
import tomllib
from pathlib import Path

import pytest
import yaml

import maed_unfold as mu

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]


def test_a_type_checker_sees_every_public_name_and_no_other():
    package = Path(mu.__file__).parent
    stub = ast.parse((package / "__init__.pyi").read_text(encoding="utf-8")).body
    # In a stub, only `import x as x` exports, and a `__getattr__` would make every typo pass.
    exported = [a.asname for node in stub if isinstance(node, ast.ImportFrom) for a in node.names]
    assert sorted(exported) == sorted(
        [*mu.__all__, "Adversary", "LinkDataModule", "TrainingModule"]
    )
    assert not any(isinstance(node, ast.FunctionDef) for node in stub)
    assert (package / "py.typed").is_file()


def test_the_citation_names_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert citation["version"] == mu.__version__


@pytest.mark.parametrize(("minor", "verdict"), [(10, "too old"), (14, "too new")])
def test_make_names_a_python_outside_the_supported_range(monkeypatch, minor, verdict):
    assert PROJECT["requires-python"] == ">=3.11,<3.14"
    runpy.run_path(str(ROOT / ".ci" / "check-python"))
    with monkeypatch.context() as patch, pytest.raises(SystemExit, match=f"3.{minor}.*{verdict}"):
        patch.setattr(sys, "version_info", (3, minor, 0))
        runpy.run_path(str(ROOT / ".ci" / "check-python"))
