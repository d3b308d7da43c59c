"""Writes that leave either the old file or the whole new one."""

import os
import signal
import tempfile
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from maed_unfold.errors import InputError

_PARTIAL = ".partial-"


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a hidden sibling of `path` to write to, which replaces `path` once it is on disk."""
    # The suffix stays, as libraries choose the format by it.
    partial = path.with_name(f"{_PARTIAL}{uuid.uuid4().hex[:8]}{path.suffix}")
    try:
        with _removed_at_sigterm(partial):
            yield partial
            with partial.open("rb+") as written:
                os.fsync(written.fileno())
            partial.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        _remove(partial)


def remove_partial_files(folder: Path) -> None:
    """Remove what a killed run was writing. The caller must hold the folder's lock."""
    for partial in folder.glob(f"{_PARTIAL}{'[0-9a-f]' * 8}*"):
        _remove(partial)


def write_bytes(path: Path, content: bytes) -> None:
    with atomic_path(path) as partial:
        partial.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode())


def make_writable_folder(folder: Path) -> None:
    """Create `folder` and prove that it takes a file, so that a run fails before its work."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"probe")
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror or error}. Choose another folder."
        ) from error


@contextmanager
def _removed_at_sigterm(partial: Path) -> Iterator[None]:
    """By default SIGTERM ends a process with no clean-up. A program's own handler is left alone."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return

    def end(*_: object) -> None:
        _remove(partial)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.raise_signal(signal.SIGTERM)

    signal.signal(signal.SIGTERM, end)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _remove(partial: Path) -> None:
    with suppress(OSError):
        partial.unlink()
