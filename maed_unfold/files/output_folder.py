"""The folder that a run writes to, which no other run may use meanwhile."""

import itertools
import os
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from maed_unfold.errors import InputError
from maed_unfold.files.atomic import make_writable_folder, remove_partial_files
from maed_unfold.progress import notice

_LOCK = ".maed-unfold.lock"
_CLAIMED: set[tuple[int, str]] = set()  # a thread, and a folder that it holds
_COMMAND = ExitStack()


@contextmanager
def claimed(folder: Path | None) -> Iterator[None]:
    """Create `folder`, prove that it takes files, and refuse other runs until the block ends.

    A run may claim its folder again. The system lifts the lock of a process that is killed.
    """
    if folder is None or (claim := (threading.get_ident(), os.path.realpath(folder))) in _CLAIMED:
        yield
        return
    make_writable_folder(folder)
    with _locked(folder):
        remove_partial_files(folder)
        _CLAIMED.add(claim)
        try:
            yield
        finally:
            _CLAIMED.remove(claim)


def make_output_folder(out: str | None, command: str) -> Path:
    """Claim `out`, or else a new folder under outputs/, until `release_output_folders`."""
    folder = Path("outputs" if out is None else out).expanduser()
    for each in (*reversed(folder.parents), folder):
        if not os.path.lexists(each):
            _COMMAND.callback(_remove_if_empty, each)
    if out is None:
        make_writable_folder(folder)
        folder = _make_new(folder / f"{command}-{time.strftime('%Y%m%d-%H%M%S')}")
        _COMMAND.callback(_remove_if_empty, folder)
    _COMMAND.enter_context(claimed(folder))
    return folder


def release_output_folders() -> None:
    """Unlock a command's folders, and remove those that it made and left empty."""
    _COMMAND.close()


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    path = folder.absolute() / _LOCK
    lock = FileLock(path, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"Another run is writing to {folder}. Wait for it to end, or choose another folder."
        ) from None
    except (OSError, NotImplementedError) as error:
        notice(f"{folder} cannot be locked ({error}). Start no other run there.")
    try:
        yield
    finally:
        # Once the lock is lifted, the file may be the next run's.
        with suppress(OSError):
            path.unlink()
        lock.release()


def _make_new(stem: Path) -> Path:
    folder, numbers = stem, itertools.count(2)
    while True:
        with suppress(FileExistsError):
            folder.mkdir()
            return folder
        folder = Path(f"{stem}-{next(numbers)}")


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
