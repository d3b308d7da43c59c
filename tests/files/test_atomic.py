import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from maed_unfold import InputError
from maed_unfold.files.atomic import atomic_path, make_writable_folder, write_bytes, write_text
from maed_unfold.files.output_folder import claimed
from maed_unfold.files.writers import ArraySpool, ArrayWriter

HALF_A_WRITE = """
import pathlib, sys
from maed_unfold.files.atomic import atomic_path
from maed_unfold.files.output_folder import claimed
path = pathlib.Path(sys.argv[1])
with claimed(path.parent), atomic_path(path) as partial:
    partial.write_text("half of the n")
    print("writing", flush=True)
    sys.stdin.read()
"""


@pytest.fixture
def path(tmp_path):
    (tmp_path / "results.json").write_text("old")
    return tmp_path / "results.json"


def assert_alone_with(path, content):
    assert path.read_text(encoding="utf-8") == content
    assert list(path.parent.iterdir()) == [path]


def test_a_write_replaces_the_file(path):
    write_text(path, "né")
    assert_alone_with(path, "né")


def test_a_write_that_runs_out_of_room_leaves_the_old_file(path, disk_limit):
    message = r"Cannot write .*results\.json: File too large"
    with disk_limit(2**16), pytest.raises(InputError, match=message):
        write_bytes(path, bytes(2**17))
    assert_alone_with(path, "old")


@pytest.mark.parametrize("room", [0, 600, 5000, 2**17])
@pytest.mark.parametrize("file_format", ["npz", "mat", "mat73", "h5"])
def test_every_format_reports_a_full_disk(path, disk_limit, file_format, room):
    spool = ArraySpool()
    spool.append({"y": np.ones((64, 2**9), np.complex64), "bits": np.ones((64, 3), np.int8)})
    with disk_limit(room), pytest.raises(InputError, match="File too large"):
        spool.write(path, file_format)
    assert_alone_with(path, "old")


def test_a_spool_reports_a_full_disk(path, disk_limit):
    full = pytest.raises(InputError, match="File too large")
    with disk_limit(1000), full, ArrayWriter(path, "npz") as writer:
        writer.append({"y": np.ones((1, 200))})
    assert_alone_with(path, "old")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_leaves_the_old_file(path):
    with pytest.raises(InputError, match="No space left"), atomic_path(path) as partial:
        partial.symlink_to("/dev/full")
        partial.write_text("new")
    assert_alone_with(path, "old")


def test_ctrl_c_during_a_write_leaves_the_old_file(path):
    with pytest.raises(KeyboardInterrupt), atomic_path(path) as partial:
        partial.write_text("half of the n")
        raise KeyboardInterrupt
    assert_alone_with(path, "old")


@pytest.mark.parametrize(("stop", "files_left"), [("terminate", 0), ("kill", 1)])
def test_a_run_holds_its_folder_until_it_is_stopped_and_leaves_no_part(path, stop, files_left):
    command = [sys.executable, "-c", HALF_A_WRITE, str(path)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdout.readline().strip() == b"writing"
        with pytest.raises(InputError, match="Another run is writing"), claimed(path.parent):
            pass
        assert len(list(path.parent.glob(".partial*"))) == 1
        getattr(process, stop)()
        assert process.wait() < 0
    assert len(list(path.parent.glob(".partial*"))) == files_left
    with claimed(path.parent), claimed(path.parent / ".." / path.parent.name):
        pass
    assert_alone_with(path, "old")


@pytest.mark.parametrize("command", ["simulate", "train", "evaluate", "benchmark", "detect"])
def test_every_command_refuses_a_folder_that_another_run_holds(cli, tmp_path, command):
    keys = {"detect": ["input=y.npy"], "evaluate": ["receivers=[lmmse]"]}.get(command, [])
    with ThreadPoolExecutor(1) as other:
        claim = claimed(tmp_path / "out")
        other.submit(claim.__enter__).result()
        with pytest.raises(InputError, match="Another run is writing to out"):
            cli(command, "out=out", *keys)
        other.submit(claim.__exit__, None, None, None).result()
    assert not any((tmp_path / "out").iterdir())


def test_a_folder_that_cannot_be_made_is_named(path):
    with pytest.raises(InputError, match=r"Cannot write to .*run: .*another folder"):
        make_writable_folder(path / "run")


def test_a_folder_that_takes_no_bytes_is_found_before_the_work(tmp_path, disk_limit):
    with disk_limit(0), pytest.raises(InputError, match="Cannot write to"):
        make_writable_folder(tmp_path)
    make_writable_folder(tmp_path / "a" / "b")
    assert not any((tmp_path / "a" / "b").iterdir())
