"""Tiny training runs, and what they leave behind."""

import json
from pathlib import Path

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close

from maed_unfold.files.checkpoints import read_checkpoint

SMALL = (
    *("link.antennas=16", "link.users=4", "link.data_slots=12", "device=cpu"),
    *("data.blocks_per_epoch=6", "data.validation_blocks=3"),
)
TINY = (*SMALL, "receiver.layers=3")
PLUGIN = f"--config-dir={Path(__file__).parent / 'plugin' / 'conf'}"
PROBE = (PLUGIN, "receiver=probe", "loss.kind=log", *SMALL)


def progress(folder):
    return read_checkpoint(Path(folder, "last.ckpt")).training["progress"]


def assert_same_run(one, other):
    """Compare the weights, Adam's moments and the schedule, bit for bit."""
    for name in ("best.ckpt", "last.ckpt"):
        first, second = (read_checkpoint(Path(folder, name)) for folder in (one, other))
        assert first.config == second.config
        assert_close(first.weights, second.weights, rtol=0, atol=0)
        for one_state, other_state in zip(_state(first), _state(second), strict=True):
            assert_close(one_state, other_state, rtol=0, atol=0)


def _state(checkpoint):
    if (state := checkpoint.training) is None:
        return []
    return state["progress"], state["best_weights"], state["parts"]["optimizer"]["state"]


def events(folder):
    return EventAccumulator(str(folder), {"scalars": 0, "images": 0}).Reload()


def curve(folder, tag):
    return [event.value for event in events(folder).Scalars(tag)]


def seen(path, rank=0):
    """Return the calls that the probe receiver recorded in one process."""
    return [json.loads(line) for line in Path(f"{path}-{rank}.jsonl").read_text().splitlines()]
