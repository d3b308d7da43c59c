"""Real signals to real processes, and DDP on the loopback address."""

import os
import shlex
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from maed_unfold import InputError
from maed_unfold.files.checkpoints import read_checkpoint
from tests.training.runs import PLUGIN, PROBE, assert_same_run, progress, seen

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")

SCRIPT = str(Path(__file__).parents[2] / "scripts" / "train.py")
ENDLESS = ("schedule.patience=100000", "data.blocks_per_epoch=12", "progress=false")


@contextmanager
def started(*command):
    process = subprocess.Popen(
        [sys.executable, *command],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A shell's background job inherits an ignored SIGINT; a terminal's job does not.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    with process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def interrupt(number, *arguments):
    """Send a signal once the first epoch has ended. Return the exit status and standard error."""
    with started(SCRIPT, *arguments) as process:
        if any(line.split()[:1] == ["1"] for line in process.stdout):
            process.send_signal(number)
        errors = process.communicate(timeout=300)[1]
    return process.returncode, errors


def resume_arguments(errors):
    notice, command = errors.splitlines()
    assert notice.startswith("Interrupted at step")
    assert shlex.split(command)[:2] == ["python", SCRIPT]
    return shlex.split(command)[2:]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_an_interrupted_run_resumes_bit_for_bit(cli, number):
    status, errors = interrupt(number, *PROBE, *ENDLESS, "out=cut run")
    if number == signal.SIGKILL:
        assert status == -number
        arguments = [PLUGIN, "resume=cut run/last.ckpt"]
    else:
        assert status == 128 + number, errors
        assert f"step {progress('cut run')['step']}." in errors
        arguments = resume_arguments(errors)
    end = f"trainer.max_epochs={progress('cut run')['epoch'] + 1}"
    cli("train", *arguments, end)
    cli("train", *PROBE, *ENDLESS, end, "out=straight")
    assert_same_run("cut run", "straight")


def test_sigterm_to_the_leader_stops_all_ranks_at_one_step(cli):
    arguments = (*PROBE, *ENDLESS, "processes=2", "receiver.path=seen", "out=run")
    status, errors = interrupt(signal.SIGTERM, *arguments)
    assert status == 128 + signal.SIGTERM, errors
    assert "processes=2" in resume_arguments(errors)
    steps = [sum(call["training"] for call in seen("seen", rank)) for rank in (0, 1)]
    assert steps == [progress("run")["step"]] * 2


def test_a_killed_rank_ends_the_run_in_one_line(cli):
    failure = ("receiver.failure=kill", "receiver.failing_steps=[9]", "receiver.failing_rank=1")
    with pytest.raises(InputError, match="Another process of this run has stopped"):
        cli("train", *PROBE, *ENDLESS, *failure, "processes=2", "out=run")
    assert progress("run")["step"] == 6


def test_ranks_draw_different_blocks_and_stay_together(cli, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS")
    recipe = ("schedule.patience=1", "data.blocks_per_epoch=40", "receiver.path=seen")
    failure = ("receiver.failing_steps=[3]", "receiver.failing_rank=1")
    arguments = (*PROBE, *recipe, *failure)
    cli("train", *arguments, "processes=2", "out=own")

    first, second = ([call for call in seen("seen", rank) if call["training"]] for rank in (0, 1))
    assert len({call["sample"] for call in first + second}) == 2 * progress("own")["step"]
    sizes = [call["blocks"] for call in first]
    assert sizes == [call["blocks"] for call in second] and set(sizes) == {1, 5, 10, 20}
    assert sum(sizes) * 2 == 40 * progress("own")["epoch"]
    weights = [[call["weights"] for call in seen("seen", rank)] for rank in (0, 1)]
    assert weights[0] == weights[1] and weights[0][0] != weights[0][-1]
    assert weights[1][-1] == read_checkpoint("own/last.ckpt").weights["scale"].tolist()
    assert progress("own")["skipped_steps"] == 1
    assert {call["threads"] for call in first + second} == {1}
    assert len(list(Path("own").glob("events.*"))) == 1

    torchrun = ("-m", "torch.distributed.run", "--nproc-per-node=2", "--local-addr=127.0.0.1")
    meeting = ("--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0")
    with started(*torchrun, *meeting, SCRIPT, *arguments) as process:
        output, errors = process.communicate(timeout=300)
    assert process.returncode == 0, errors
    assert output.count("To evaluate it") == 1
    (folder,) = Path("outputs").iterdir()
    assert_same_run(folder, "own")
