"""Opens an array file of any format, and finds the variable that a user means."""

import os
import re
import shlex
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Self

from maed_unfold.errors import InputError
from maed_unfold.files.array import PART_NAMES, Array, from_parts_axis, from_two_arrays
from maed_unfold.files.readers import READERS

_FORMATS_OF_SUFFIX = {
    ".npy": ("npy",),
    ".npz": ("npz",),
    ".mat": ("mat", "mat73"),
    **dict.fromkeys((".h5", ".hdf5"), ("h5", "mat73")),
    **dict.fromkeys((".sigmf-meta", ".sigmf-data", ".sigmf", ".sigmf-collection"), ("sigmf",)),
}
_SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"PK": "npz",
    b"MATLAB 7.3": "mat73",
    b"MATLAB": "mat",
    b"\x89HDF": "h5",
}
_LISTED = 12


class ArrayFile:
    """A .npy, .npz, .mat, .h5 or SigMF file. Use it in a `with` block."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        with ExitStack() as resources, _reading(self.path):
            self.format = _identify(self.path)
            self.arrays = {
                array.name: replace(array, read=_reading(self.path)(array.read))
                for array in READERS[self.format](self.path, resources)
            }
            self._resources = resources.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    def listing(self) -> str:
        """Name the variables with their shapes, the complex ones first."""
        arrays = sorted(self.arrays.values(), key=lambda array: array.kind != "complex")
        more = f" and {len(arrays) - _LISTED} more" if len(arrays) > _LISTED else ""
        return f"It holds {', '.join(map(str, arrays[:_LISTED])) or 'no variable'}{more}."

    def choose(
        self,
        key: str,
        name: str | None,
        fits: Callable[[Array], bool],
        wanted: str,
        remedy: str,
        kinds: tuple[str, ...] = ("complex",),
    ) -> Array:
        """Return the variable `name`, which the user set as `key`, or else the only one that fits.

        `wanted` and `remedy` complete the message for a file in which none does.
        """
        fitting: dict[str, Array] = {}
        for array in self._readings() if name is None else self._named(key, str(name)):
            if array.kind in kinds and 0 not in array.shape and fits(array):
                fitting.setdefault(array.name, array)
        if not fitting:
            subject = "no variable holds" if name is None else f"'{name}' does not hold"
            raise InputError(f"In {self.path}, {subject} {wanted}. {self.listing()}\n{remedy}")
        if len(fitting) > 1:
            choices = [shlex.quote(f"{key}={found}") for found in list(fitting)[:_LISTED]]
            raise InputError(
                f"In {self.path}, several variables could hold {wanted}. {self.listing()}\n"
                f"Add {' or '.join(choices)}"
            )
        return next(iter(fitting.values()))

    def _readings(self) -> Iterator[Array]:
        """Yield each way to read the variables, as complex numbers before as real ones."""
        pairs = list(self._pairs())
        yield from (from_two_arrays(real, imag) for real, imag in pairs)
        paired = {part.name for pair in pairs for part in pair}
        for array in self.arrays.values():
            if array.name not in paired:
                if array.kind == "real" and (joined := from_parts_axis(array)):
                    yield joined
                yield array

    def _pairs(self) -> Iterator[tuple[Array, Array]]:
        """Yield real arrays of one shape whose names differ as H_re and H_im, or I and Q, do."""
        reals = {name.lower(): array for name, array in self.arrays.items() if array.kind == "real"}
        for name, real in reals.items():
            for first, second in PART_NAMES:
                for pattern in (f"{first}$", f"^{first}(?=_)"):
                    imag = reals.get(re.sub(pattern, second, name))
                    if imag is not None and imag is not real and imag.shape == real.shape:
                        yield real, imag

    def _named(self, key: str, name: str) -> list[Array]:
        """Find `name`, the pair that it is part of, or the pair that it spells as REAL+IMAG."""
        for spelling in (name, name.lstrip("/"), name.replace(".", "/")):
            readings = list(self._readings())
            found = [array for array in readings if array.name == spelling]
            if found := found or [a for a in readings if spelling in a.name.split("+")]:
                return found
            real, imag = (self.arrays.get(part) for part in spelling.partition("+")[::2])
            if real and imag and real.kind == imag.kind == "real" and real.shape == imag.shape:
                return [from_two_arrays(real, imag)]
        raise InputError(f"{self.path} has no variable '{name}'. {self.listing()}\nCorrect {key}.")


def _identify(path: Path) -> str:
    """Return the format, once the name and the first bytes agree on it."""
    if not path.is_file():
        raise InputError(f"{path} is a folder." if path.is_dir() else f"{path} does not exist.")
    if not path.stat().st_size:
        raise InputError(f"{path} is empty. Copy or save it again.")
    suffix = path.suffix.lower()
    if suffix not in _FORMATS_OF_SUFFIX:
        raise InputError(f"Cannot read {path}: it must end in {', '.join(_FORMATS_OF_SUFFIX)}.")
    with path.open("rb") as file:
        head = file.read(16)
    found = next((kind for start, kind in _SIGNATURES.items() if head.startswith(start)), None)
    if found in _FORMATS_OF_SUFFIX[suffix]:
        return str(found)
    # Raw samples can start with any bytes, and an HDF5 file with a block of its user's.
    if suffix == ".sigmf-data" or (found is None and suffix not in (".npy", ".npz", ".mat")):
        return _FORMATS_OF_SUFFIX[suffix][0]
    if found is None:
        remedy = "In MATLAB or Octave, save it with -v7." if suffix == ".mat" else "Save it again."
        raise InputError(f"{path} is not a {suffix} file, whatever its name. {remedy}")
    actual = found.removesuffix("73")
    raise InputError(f"{path} starts like a .{actual} file, not a {suffix} file. Rename it.")


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Name the file in any failure. Each library has its own dozen errors for a broken one."""
    try:
        yield
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except Exception as error:
        reason = (str(error).strip() or type(error).__name__).splitlines()[0][:160].rstrip(".")
        raise InputError(
            f"{path} is truncated, damaged or mislabelled ({reason}). Copy or save it again."
        ) from error
