"""Describes objects in plain data, so that stored counts are never taken for another's."""

import hashlib
import re
import sys
import sysconfig
from collections import deque
from collections.abc import Iterable, Mapping, Set
from enum import Enum
from functools import cached_property, partial
from numbers import Number
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import nn

_DEPTH = 3
_PLAIN = (Number, str, bytes, range, Enum, PurePath, np.generic)
_WRAPPERS: dict[type, tuple[str, ...]] = {
    partial: ("func", "args", "keywords"),
    MethodType: ("__func__", "__self__"),
    property: ("fget",),
    cached_property: ("func",),
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
}
# What Python itself notes on a class, some of it only once the class has been used.
_BOOKKEEPING = re.compile(
    r"_abc_impl|__(doc|module|dict|weakref|firstlineno|slotnames|annot.*|dataclass_.*)__"
)
_INSTALLED = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    # Libraries may also come from outside the environment, as with --system-site-packages.
    *(path for path in sys.path if PurePath(path).name in ("site-packages", "dist-packages")),
)
_BARE_MODULE = nn.Module()


def weights_digest(receiver: nn.Module) -> str:
    """Fingerprint the weights, since a file may be trained further under the same name."""
    digest = hashlib.sha256()
    for weight in receiver.state_dict().values():
        digest.update(repr(weight.tolist()).encode())
    return digest.hexdigest()[:16]


def describe_object(name: str, thing: Any, suffix: str = "", depth: int = _DEPTH) -> dict[str, Any]:
    """Return its kind under `name`, and its public attributes under `name.attribute`."""
    if isinstance(thing, float) and not np.isfinite(thing):
        return {name: str(thing)}
    if thing is None or isinstance(thing, bool | int | float | str):
        return {name: thing}
    if isinstance(thing, torch.Tensor | np.ndarray | np.generic):
        values = thing.numpy(force=True) if isinstance(thing, torch.Tensor) else thing
        return {name: hashlib.sha256(values.tobytes()).hexdigest()[:16]}
    if isinstance(thing, list | tuple):
        parts = dict(enumerate(thing))
        found = {}
    else:
        public = getattr(thing, "__dict__", {}) | getattr(thing, "_modules", {})
        parts = {k: v for k, v in public.items() if k[0] != "_" and k != "training"}
        kind = type(thing).__name__.removesuffix(suffix) or type(thing).__name__
        found = {name: re.sub(r"(?<=[a-z])(?=[A-Z])", "_", kind).lower()}
    for key, part in parts.items() if depth else ():
        found |= describe_object(f"{name}.{key}", part, depth=depth - 1)
    return found


def forget_defaults(thing: Any, *names: str) -> None:
    """Leave a dataclass's fields to the class where they have their defaults.

    A field that a later release added then does not change how stored results describe the rest.
    """
    for name in names:
        if vars(thing)[name] == getattr(type(thing), name):
            del vars(thing)[name]


def fingerprint(thing: Any, *, code_only: bool = False) -> dict[str, str]:
    """Return a digest of an object's class, and one of each attribute, at any depth.

    It covers weights, containers, functions with their closures, hooks, and the code of a user's
    classes. Of a library's objects it leaves out the private attributes, which are caches.
    """
    parts = {"class": type(thing)} | ({} if code_only else _attributes(thing))
    return {name: _digest(part, (id(thing),)) for name, part in parts.items()}


def _digest(thing: Any, within: tuple[int, ...]) -> str:
    """`within` holds the objects around this one, to which it may refer back."""
    if id(thing) in within:
        return f"outer {within.index(id(thing))}"
    if isinstance(thing, torch.Tensor):
        thing = thing.detach().to_dense()
        thing = (thing.float() if thing.dtype == torch.bfloat16 else thing).numpy(force=True)
    if isinstance(thing, np.ndarray) and not thing.dtype.hasobject:
        content = f"{thing.dtype}{thing.shape}".encode() + thing.tobytes()
    elif thing is None or isinstance(thing, _PLAIN):
        content = repr(thing).encode()
    else:
        digests = [_digest(part, (*within, id(thing))) for part in _parts(thing)]
        content = repr(sorted(digests) if isinstance(thing, Set) else digests).encode()
    return hashlib.sha256(content).hexdigest()[:16]


def _parts(thing: Any) -> Iterable[Any]:
    """Return all that decides how an object behaves."""
    if isinstance(thing, Mapping):
        return thing.items()
    if isinstance(thing, list | tuple | deque | Set | np.ndarray):
        return thing
    if isinstance(thing, ModuleType):
        return [thing.__name__]
    if isinstance(thing, type):
        members = [item for own in _users_classes(thing) for item in vars(own).items()]
        return [thing.__name__, *(m for m in members if not _BOOKKEEPING.fullmatch(m[0]))]
    if isinstance(thing, FunctionType):
        cells = [cell.cell_contents for cell in thing.__closure__ or ()]
        if _is_library(thing):
            return [thing.__module__, thing.__qualname__, *cells]
        used = {name: thing.__globals__.get(name) for name in sorted(_names(thing.__code__))}
        return [thing.__code__, thing.__defaults__, thing.__kwdefaults__, used, *cells]
    if isinstance(thing, CodeType):  # without its line numbers
        return [thing.co_code, thing.co_consts, thing.co_names]
    if isinstance(thing, torch.Generator):
        return [thing.initial_seed()]
    for kind, names in _WRAPPERS.items():
        if isinstance(thing, kind):
            return [getattr(thing, name) for name in names]
    if attributes := _attributes(thing):
        return [type(thing), attributes]
    return [type(thing), re.sub(r" at 0x\w+", "", repr(thing))]


def _attributes(thing: Any) -> dict[str, Any]:
    """Return those that are public, that hold hooks, or that a user's code names."""
    kind = type(thing)
    held = {name: getattr(thing, name, None) for name in getattr(kind, "__slots__", ())}
    held |= getattr(thing, "__dict__", {})
    members = [member for own in _users_classes(kind) for member in vars(own).values()]
    named = {name for m in members if isinstance(m, FunctionType) for name in _names(m.__code__)}
    found = {
        name: value
        for name, value in held.items()
        if (name[0] != "_" or name in named)
        and not isinstance(getattr(kind, name, None), cached_property)
        and not (isinstance(thing, nn.Module) and name in vars(_BARE_MODULE))
    }
    if isinstance(thing, nn.Module):
        found |= thing._parameters | thing._buffers | thing._modules
        # A hook's key only counts the hooks that the process has made.
        hooks: Any = (value for name, value in held.items() if name.endswith("_hooks"))
        found["hooks"] = [
            h for own in hooks for h in (own.values() if isinstance(own, dict) else own)
        ]
    return dict(sorted(found.items()))


def _names(code: CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


def _users_classes(kind: type) -> list[type]:
    return [base for base in kind.__mro__ if not _is_library(base)]


def _is_library(thing: type | FunctionType) -> bool:
    module = str(thing.__module__)
    if module.partition(".")[0] in ("maed_unfold", "builtins"):
        return True
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    return module in sys.builtin_module_names or file.startswith(_INSTALLED)
