"""The error that a user's mistake raises, and the checks that most often raise it."""

import difflib
import math
from collections.abc import Iterable
from importlib import import_module
from numbers import Integral, Real
from types import ModuleType


class InputError(ValueError):
    """A mistake in an argument, config or file. The message names the cause and the remedy."""


class Unsupported(InputError):
    """A valid request for something that this package does not do."""


class Stopped(KeyboardInterrupt):
    """Ctrl-C or SIGTERM ended a training run, between two steps."""

    def __init__(self, signal_number: int, step: int) -> None:
        super().__init__(signal_number, step)
        self.signal_number, self.step = signal_number, step

    def __str__(self) -> str:
        return f"Training stopped at step {self.step}."


def unknown(what: str, given: object, choices: Iterable[str]) -> InputError:
    """Build the error for a name that is not among `choices`, suggesting the nearest one."""
    names = sorted(choices)
    nearest = difflib.get_close_matches(str(given).lower(), names, n=1)
    hint = f" Did you mean '{nearest[0]}'?" if nearest else ""
    return InputError(f"Unknown {what} '{given}'.{hint} Choose from: {', '.join(names)}.")


def misspelt(key: str, known: list[str]) -> InputError:
    """Build the error for an unknown key, suggesting the nearest known one."""
    same_ending = [name for name in known if name.endswith(f".{key.rpartition('.')[2]}")]
    nearest = difflib.get_close_matches(key, known, n=1, cutoff=0.8) or same_ending
    nearest = nearest or difflib.get_close_matches(key, known, n=1, cutoff=0.5)
    hint = f"Did you mean '{nearest[0]}'?" if nearest else "--cfg job lists all keys."
    return InputError(f"Unknown config key '{key}'. {hint}")


def check_count(name: str, value: object, low: int = 1, high: int | None = None) -> int:
    """Return `value` if it is a whole number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < low:
        raise InputError(f"{name} must be a whole number of at least {low}, not {value!r}.")
    if high is not None and int(value) > high:
        raise InputError(f"{name} is {value}, past the limit of {high}.")
    return int(value)


def check_number(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    """Return `value` as a float from `low` to `high`. Text counts, as YAML reads -inf as text."""
    number = math.nan
    if isinstance(value, Real | str) and not isinstance(value, bool):
        try:
            number = float(value)
        except ValueError:
            number = math.nan
    if not low <= number <= high:
        raise InputError(f"{name} must be a number from {low:g} to {high:g}, not {value!r}.")
    return number


def check_version(path: object, version: object, newest: int) -> None:
    """Refuse a file that a later release wrote."""
    if isinstance(version, Real) and float(version) > newest:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to {newest}. "
            "Upgrade maed-unfold."
        )


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the line that installs it."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise InputError(
            f"This needs '{error.name}', which is not installed. In a checkout, run: "
            f'pip install ".[{extra}]"\n'
            f'Elsewhere: pip install "maed-unfold[{extra}] @ <wheel or git URL>"'
        ) from error
    except ImportError as error:
        reason = " ".join(str(error).split())
        raise InputError(f"'{module}' is installed, but does not load: {reason}") from error
