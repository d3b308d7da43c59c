import os
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, max_examples=20, deadline=None, database=None)
settings.load_profile("seeded")

# The suite runs in several processes, and starts more.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)


@pytest.fixture
def with_figures():
    """Ask for it to have training draw its weights for TensorBoard."""


@pytest.fixture
def no_figures(request, monkeypatch):
    """Drawing the weights takes longer than a tiny epoch."""
    if "with_figures" not in request.fixturenames:
        monkeypatch.setattr("maed_unfold.training.reporting.Events.draw_weights", lambda *_: None)


@pytest.fixture
def disk_limit():
    """Give a context in which no file can grow past a number of bytes, as on a full disk."""
    resource = pytest.importorskip("resource")

    @contextmanager
    def limited(size):
        limits = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)

    return limited


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Run a command in this process, in an empty folder. A user's mistake raises InputError."""
    from maed_unfold.cli.main import run

    monkeypatch.chdir(tmp_path)
    return lambda command, *arguments: run(command, [str(argument) for argument in arguments])


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing takes most of a small detection's time, and has tests of its own."""
    from maed_unfold.recordings.reporting import plots

    blank = SimpleNamespace(savefig=lambda path: path.touch())
    for name in ("constellations", "jammer", "health", "frames"):
        monkeypatch.setattr(plots, name, lambda *_: blank)


@pytest.fixture
def unchecked_shapes(monkeypatch):
    """Turn off the suite's checks of shapes, which torch.compile and torch.export cannot trace."""
    monkeypatch.setattr("jaxtyping.config.jaxtyping_disable", True)
