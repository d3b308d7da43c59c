"""What users store. Run at a release, it writes an archive beside this file:

python -m tests.release.stored COMMIT
"""

import contextlib
import os
import shutil
import sys
import tempfile
from pathlib import Path

import maed_unfold as mu
from maed_unfold.cli.main import run

BRIEF = {"blocks_per_epoch": 2, "validation_blocks": 1, "batch_sizes": 1, "progress": False}


def grid_link():
    return mu.GridLink(mu.make_grid("dmrs", 1, "qpsk", subcarriers=24), 4)


def train_flat(epochs):
    link = mu.Link("qpsk", antennas=8, users=2, data_slots=16)
    return mu.train(mu.WMAED("qpsk", 2), link, snr_db=4, out="flat", max_epochs=epochs, **BRIEF)


def train_grid(epochs):
    return mu.train(mu.GMAED(2), grid_link(), snr_db=-2, out="grid", max_epochs=epochs, **BRIEF)


def evaluate(blocks):
    receivers = {"irc": mu.IRC(), "genie": mu.GenieLMMSE()}
    return mu.evaluate(
        receivers, grid_link(), [-6], max_blocks=blocks, out="results", progress=False
    )


def paths():
    """Draw a channel from a pool of paths, which is kept in the folder `cache`."""
    channel = mu.TR38901("cdl-a", positions=2).part("evaluation")
    return mu.GridLink(grid_link().grid, 2, channel=channel).draw(1, 0).channel


def record(release):
    archive = Path(__file__).parent.resolve() / f"{release}-stored"
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        os.environ["MAED_UNFOLD_CACHE"] = "cache"
        train_flat(1), train_grid(1), evaluate(2), paths()
        mu.simulate(grid_link(), "frames", 1, 10, progress=False)
        slots = mu.PUSCHLink(mu.nr.reference_configs(1, 4, 2), 2)
        mu.simulate(slots, "slots", 1, 15, progress=False)
        run("detect", ["input=slots/slots.npz", "nr=slots/grants.yaml", "out=found"])
        for path in [*Path().rglob("events.*"), *Path().rglob("*.p[nd][gf]")]:
            path.unlink()
        shutil.make_archive(str(archive), "zip")


if __name__ == "__main__":
    record(sys.argv[1])
