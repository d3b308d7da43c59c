"""`detect` in several processes, and going on after an interruption."""

import time

import pytest
import torch

import maed_unfold as mu
from maed_unfold.recordings import task, workers

GRID = mu.make_grid("dmrs", 2, "qpsk", subcarriers=24)


class Counting(mu.IRC):
    """Counts its frames, and is interrupted once it has had `most`."""

    frames, most = 0, 100

    def detect(self, y, grid):
        if Counting.frames >= Counting.most:
            raise KeyboardInterrupt
        Counting.frames += len(y)
        return super().detect(y, grid)


@pytest.fixture
def detect(monkeypatch, tmp_path):
    monkeypatch.setattr(task, "PIECE_SAMPLES", 1)

    def run(y, most=100, **settings):
        Counting.frames, Counting.most = 0, most
        options = {"receiver": Counting(**settings), "progress": False}
        return mu.detect(y, GRID, resume=tmp_path / "journal", **options)

    return run


def test_an_interrupted_run_goes_on_with_the_results_of_an_unbroken_one(detect, tmp_path):
    y, journal = mu.GridLink(GRID, 4).draw(5, 20).y, tmp_path / "journal"
    with pytest.raises(KeyboardInterrupt):
        detect(y, most=3)
    journal.write_bytes(journal.read_bytes()[:-10])  # as if killed while writing the third
    resumed = detect(y)
    assert Counting.frames == 3
    whole = mu.detect(y, GRID, receiver=Counting(), progress=False)
    assert resumed.text == whole.text and resumed.names == whole.names
    assert all(torch.equal(resumed.read(name), whole.read(name)) for name in whole.names)


def test_results_of_other_samples_or_another_receiver_are_never_taken(detect, tmp_path):
    y = mu.GridLink(GRID, 4).draw(3, 20).y
    detect(y)
    y[2] *= 2
    detect(y)
    assert Counting.frames == 1
    detect(y, covariance="loaded")
    assert Counting.frames == 3
    (tmp_path / "journal").write_text("a user's own")
    with pytest.raises(mu.InputError, match="no journal"):
        detect(y)
    assert (tmp_path / "journal").read_text() == "a user's own"


def test_two_processes_give_the_results_of_one(monkeypatch):
    capture, ready = mu.GridLink(GRID, 4).capture(4, 20, gap=300), workers._ready

    def once_ready(started):
        """Otherwise this process would be done before the other has started."""
        while not ready(started):
            time.sleep(0.05)
        return 1

    monkeypatch.setattr(workers, "_ready", once_ready)
    options = {"receiver": mu.IRC(), "progress": False}
    one, two = (
        mu.detect(capture.samples, capture.waveform, processes=n, **options) for n in (1, 2)
    )
    assert one.text == two.text and torch.equal(one.starts, two.starts)
    torch.testing.assert_close(one.llrs, two.llrs, rtol=1e-3, atol=1e-2)
