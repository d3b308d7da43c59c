"""What release 15bcbb5 stored opens, and its unfinished runs go on."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch

import maed_unfold as mu
from maed_unfold.files.checkpoints import read_checkpoint
from tests.release import stored


@pytest.fixture(autouse=True)
def archive(tmp_path, monkeypatch, no_figures):
    zipfile.ZipFile(Path(__file__).with_name("15bcbb5-stored.zip")).extractall(tmp_path)
    monkeypatch.chdir(tmp_path)


def epochs(folder):
    return read_checkpoint(f"{folder}/last.ckpt").training["progress"]["epoch"]


def test_a_flat_run_goes_on():
    before = read_checkpoint("flat/last.ckpt")
    assert mu.load("flat/last.ckpt").state_dict().keys() == before.weights.keys()
    stored.train_flat(2)
    assert before.training["progress"]["epoch"] == 1 and epochs("flat") == 2


def test_a_grid_run_goes_on_from_its_migrated_weights(capsys):
    with pytest.warns(UserWarning, match="earlier G-MAED"):
        assert mu.load("grid/best.ckpt").layers == 2
        stored.train_grid(2)
    assert epochs("grid") == 2 and "migrated weights" in capsys.readouterr().err


def test_results_keep_their_counts_and_take_more():
    then = json.loads(Path("results/results.json").read_text())["points"]
    assert [row["bit_errors"] for row in stored.evaluate(2).rows] == [p["bit_errors"] for p in then]
    assert {row["blocks"] for row in stored.evaluate(4).rows} == {4}


def test_a_pool_of_paths_is_read_and_not_drawn_again(monkeypatch, capsys):
    monkeypatch.setenv("MAED_UNFOLD_CACHE", "cache")
    assert stored.paths().abs().square().mean() == pytest.approx(1, abs=0.01)
    assert len(list(Path("cache").glob("*.npz"))) == 1 and "Drawing" not in capsys.readouterr().err


def test_simulated_frames_are_detected_with_their_frame_file(cli):
    cli("detect", "input=frames/capture.npz", "waveform=frames/frame.npz", "out=again")
    with np.load("again/detection.npz") as found, np.load("frames/truth.npz") as sent:
        assert np.array_equal(found["bits"], sent["bits"])


def test_simulated_slots_give_the_blocks_that_the_release_found():
    found = mu.detect("slots/slots.npz", mu.nr.read_grants("slots/grants.yaml"), progress=False)
    with np.load("found/detection.npz") as then:
        assert then["crc"].all() and set(then) <= {*dir(found), "format_version"}
        assert torch.equal(found.block_bytes, torch.from_numpy(then["block_bytes"]))
