import subprocess
import sys

import pytest

from maed_unfold import __version__
from maed_unfold.cli.main import COMMANDS, main


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help_with_examples(cli, capsys, command):
    cli(command, "--help")
    text = capsys.readouterr().out
    assert f"maed-unfold {command}" in text.partition("Example")[2]


def test_version_and_help_wait_for_no_library():
    code = (
        "import sys; from maed_unfold.cli.main import run;"
        "run(None, ['--version']); run(None, []);"
        "assert not {'torch', 'hydra'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.startswith(f"maed-unfold {__version__}\n")
    assert all(command in done.stdout for command in COMMANDS)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["evalute"], "Did you mean 'evaluate'?"),
        (["evaluate", "ckpt=missing.ckpt"], "missing.ckpt"),
        (["evaluate", "jammer=pilto"], "Did you mean 'pilot'?"),
        (["evaluate", "pilot"], "key=value"),
    ],
)
def test_a_mistake_ends_in_one_line_and_a_failure(monkeypatch, tmp_path, capsys, arguments, cause):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["maed-unfold", *arguments])
    with pytest.raises(SystemExit) as stop:
        main()
    (line,) = capsys.readouterr().err.splitlines()
    assert stop.value.code == 2
    assert cause in line
    assert not list(tmp_path.iterdir())
