"""`maed-unfold COMMAND ...`: help, version, and the one place where errors become messages."""

import io
import signal
import sys
from pathlib import Path
from typing import NoReturn

from maed_unfold import __version__
from maed_unfold.errors import InputError, unknown

_HELP = Path(__file__).parent / "help"
COMMANDS = ("train", "evaluate", "attack", "detect", "simulate", "trace-channels", "benchmark")


def main(command: str | None = None) -> None:
    """Run `command` on the process's arguments. Without one, the first argument names it."""
    arguments = sys.argv[1:]
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # not every console can print a ρ
    if command is None and arguments and not arguments[0].startswith("-"):
        command, *arguments = arguments
    try:
        run(command, arguments)
    except InputError as error:
        _fail(f"error: {error}", 2)
    except KeyboardInterrupt:
        _fail("interrupted", 128 + signal.SIGINT)


def run(command: str | None, arguments: list[str]) -> None:
    """Run one command in this process. A user's mistake raises `InputError`."""
    if command is not None and command not in COMMANDS:
        raise unknown("command", command, COMMANDS)
    if "--version" in arguments:
        print(f"maed-unfold {__version__}")
    elif command is None or {"-h", "--help"} & set(arguments):
        print((_HELP / f"{command or 'overview'}.txt").read_text(encoding="utf-8"), end="")
    else:
        from maed_unfold.cli.launch import launch  # Hydra takes a while to import

        launch(command.replace("-", "_"), arguments)


def _fail(message: str, status: int) -> NoReturn:
    print(message, file=sys.stderr)
    sys.exit(status)
