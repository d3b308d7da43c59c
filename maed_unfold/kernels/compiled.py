"""The one way in which a kernel is compiled: by Numba, on first use, and cached on disk."""

import functools
import logging
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

_log = logging.getLogger(__name__)
# NumPy's error model drops the test for division by zero, which keeps loops from vectorising.
_DEFAULTS = {"fastmath": True, "error_model": "numpy", "nogil": True}


class Kernel:
    """A function that imports Numba and compiles itself only when it is first needed."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        functools.update_wrapper(self, function)
        # Numba reads these two names when it inlines one kernel into another.
        self.py_func, self.targetoptions = function, _DEFAULTS | options

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self.dispatcher(*arguments, **named)

    @functools.cached_property
    def dispatcher(self) -> Any:
        """Numba's own object for the function."""
        import numba

        _listen()
        njit: Any = numba.njit
        try:
            dispatcher = njit(cache=True, **self.targetoptions)(self.py_func)
        except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
            return njit(**self.targetoptions)(self.py_func)
        dispatcher._cache = _OptionalCache(dispatcher._cache)
        return dispatcher

    @property
    def _numba_type_(self) -> Any:
        """Let other kernels call this one."""
        return self.dispatcher._numba_type_


class _OptionalCache:
    """Numba's cache of one kernel, for which a damaged file or a full disk is only a miss."""

    def __init__(self, cache: Any) -> None:
        self._cache = cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return self._cache.load_overload(*arguments)
        except Exception:  # unpickling damaged bytes can raise anything
            self._forget()
            return None

    def save_overload(self, *arguments: Any) -> None:
        try:
            self._cache.save_overload(*arguments)
        except Exception as error:
            # The index is written first, and may now name the code of an earlier version.
            self._forget()
            _say_once(
                f"The cache of compiled kernels cannot be written "
                f"({getattr(error, 'strerror', None) or type(error).__name__}), so each run "
                "compiles them again. NUMBA_CACHE_DIR names another folder for it."
            )

    def _forget(self) -> None:
        with suppress(OSError):
            Path(self._cache._cache_file._index_path).unlink()


def compiled(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Decorate a kernel, as `@compiled` or as `@compiled(inline="always")`.

    Kernels take NumPy arrays and may call each other. Numba renews a cached kernel only when its
    own file changes, so keep a kernel in one file with those that it calls.

    Args:
        function: The function to compile.
        **options: Options of `numba.njit`. `fastmath` is on unless turned off here, so a kernel
            must not be given infinities or NaN, nor test for them.
    """
    if function is None:
        return functools.partial(compiled, **options)
    return Kernel(function, options)


@functools.cache
def _say_once(message: str) -> None:
    _log.warning(message)


@functools.cache
def _listen() -> None:
    """Say once why the program pauses. Numba sends this event only when its cache misses."""
    from numba.core import event

    class Notice(event.Listener):
        given = False

        def on_start(self, started: Any) -> None:
            module = started.data["dispatcher"].py_func.__module__ or ""
            if not self.given and module.startswith("maed_unfold."):
                self.given = True
                _log.warning("Compiling kernels for this processor. This happens on first use.")

        def on_end(self, ended: Any) -> None:
            """Numba requires this method."""

    event.register("numba:compile", Notice())
