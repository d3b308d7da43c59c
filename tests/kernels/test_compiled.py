"""The Numba wrapper is lazy, caches, says when it compiles, and needs no writable folder."""

import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import pytest

import maed_unfold
from maed_unfold.kernels import compiled

SOURCE = """
from maed_unfold.kernels.compiled import compiled

@compiled(inline="always")
def double(x):
    return 2 * x

@compiled
def add_one(x):
    return x + 1

@compiled
def kernel(x):
    return add_one(double(x))
"""


def load(path, monkeypatch):
    spec = importlib.util.spec_from_file_location("maed_unfold.sample", path)
    module = importlib.util.module_from_spec(spec)
    monkeypatch.setitem(sys.modules, spec.name, module)
    spec.loader.exec_module(module)
    return module


def test_a_kernel_compiles_once_and_says_so(tmp_path, monkeypatch, caplog):
    (tmp_path / "sample.py").write_text(SOURCE)
    for notices in (1, 0):
        compiled._listen.cache_clear()
        caplog.clear()
        kernel = load(tmp_path / "sample.py", monkeypatch).kernel
        assert kernel(3) == 7
        assert min(caplog.text.count("Compiling"), 1) == notices
        assert bool(kernel.dispatcher.stats.cache_hits) != bool(notices)


def test_a_kernel_runs_where_no_cache_can_be_written(tmp_path, monkeypatch):
    (tmp_path / "sample.py").write_text(SOURCE)
    # A file in a folder's place stops even root, whom permissions do not.
    (tmp_path / "__pycache__").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "__pycache__"))
    monkeypatch.setenv("HOME", str(tmp_path / "__pycache__"))
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    kernel = load(tmp_path / "sample.py", monkeypatch).kernel
    assert kernel(3) == 7
    assert kernel.dispatcher.stats.cache_path is None


def test_defining_a_kernel_does_not_import_numba():
    code = f"{SOURCE}\nimport sys; assert 'numba' not in sys.modules"
    path = {"PYTHONPATH": str(Path(maed_unfold.__file__).parents[1])}
    assert subprocess.run([sys.executable, "-c", code], env=os.environ | path).returncode == 0


@pytest.mark.parametrize(("ending", "share"), [("nbi", 0), ("nbi", 0.5), ("nbc", 0.5)])
def test_a_damaged_cache_is_made_anew(tmp_path, monkeypatch, ending, share):
    (tmp_path / "sample.py").write_text(SOURCE)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    assert load(tmp_path / "sample.py", monkeypatch).add_one(1) == 2
    (victim,) = tmp_path.rglob(f"*.{ending}")
    os.truncate(victim, int(share * victim.stat().st_size))
    for hits in (False, True):
        kernel = load(tmp_path / "sample.py", monkeypatch).add_one
        assert kernel(1) == 2
        assert bool(kernel.dispatcher.stats.cache_hits) == hits


def test_a_full_disk_never_brings_back_an_earlier_kernel(tmp_path, monkeypatch, caplog, disk_limit):
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    (tmp_path / "sample.py").write_text(SOURCE)
    assert load(tmp_path / "sample.py", monkeypatch).add_one(1) == 2
    (tmp_path / "sample.py").write_text(SOURCE.replace("x + 1", "x + 10"))
    with disk_limit(3000):  # room for the index, and none for the code
        assert load(tmp_path / "sample.py", monkeypatch).add_one(1) == 11
    assert "NUMBA_CACHE_DIR" in caplog.text
    assert load(tmp_path / "sample.py", monkeypatch).add_one(1) == 11
