import os
import pickle
import zipfile
from pathlib import Path

import pytest
import torch

import maed_unfold as mu
from maed_unfold.files import checkpoints
from maed_unfold.files.checkpoints import (
    Checkpoint,
    find_checkpoint,
    read_checkpoint,
    shipped_names,
    write_checkpoint,
)

FORMATS = Path(__file__).parent / "formats"
BEST = FORMATS / "checkpoint-v1-best.ckpt"


class RunsCode:
    def __init__(self, folder):
        self.folder = str(folder)

    def __reduce__(self):
        return os.mkdir, (self.folder,)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "theirs.ckpt"


def save_changed(path, **changes):
    torch.save(torch.load(BEST, weights_only=True) | changes, path)
    return path


def list_inside_itself():
    endless = []
    endless += [endless, endless]
    return endless


@pytest.mark.parametrize("kind", ["best", "last"])
def test_version_1_still_opens(kind):
    path = FORMATS / f"checkpoint-v1-{kind}.ckpt"
    checkpoint, receiver = read_checkpoint(path), mu.load(path)
    assert (checkpoint.seed, checkpoint.config["link"]["users"]) == (0, 4)
    assert (checkpoint.training is None) == (kind == "best")
    assert (type(receiver), receiver.constellation.name, receiver.layers) == (mu.SOMAED, "16qam", 3)
    assert torch.equal(receiver.log_rho, torch.load(path, weights_only=True)["weights"]["log_rho"])


def test_the_so_maed_weights_ship():
    for constellation in ("qpsk", "16qam"):
        for channel, layers in (("", 20), ("-mmwave", 30)):
            assert mu.load(f"so-maed-{constellation}{channel}").layers == layers


@pytest.mark.parametrize("name", shipped_names())
def test_a_shipped_checkpoint_is_small_and_is_what_its_name_says(name):
    checkpoint = read_checkpoint(name.upper())
    channel = checkpoint.config.get("channel", {}).get("name", "").replace("rayleigh", "")
    parts = (checkpoint.receiver.replace("_", "-"), checkpoint.constellation, channel)
    assert name.removesuffix("-fast").removesuffix("-hardened") == "-".join(filter(None, parts))
    assert checkpoint.training is None and checkpoint.seed == checkpoint.config["seed"]
    assert find_checkpoint(name).stat().st_size < 20_000
    assert "/" not in str(checkpoint.config)


def test_a_loaded_receiver_builds_no_graph_until_asked():
    receiver, blocks = mu.load(BEST), mu.Link("16qam", antennas=8, users=2).draw(1, 10)
    assert not receiver(blocks.y, blocks.pilots).llrs.requires_grad
    assert receiver.requires_grad_()(blocks.y, blocks.pilots).llrs.requires_grad


@pytest.mark.parametrize("as_archive", [True, False])
def test_loading_never_runs_code(path, tmp_path, as_archive):
    if as_archive:
        save_changed(path, config=RunsCode(tmp_path / "ran"))
    else:
        path.write_bytes(pickle.dumps(RunsCode(tmp_path / "ran")))
    with pytest.raises(mu.InputError, match=r"theirs\.ckpt .*not a"):
        mu.load(path)
    assert not (tmp_path / "ran").exists()


def test_a_target_in_the_config_is_not_followed(path):
    save_changed(path, config={"receiver": {"_target_": "maed_unfold.MAED"}})
    assert type(mu.load(path)) is mu.SOMAED


@pytest.mark.parametrize("kept", [0, 0.5, 0.999])
def test_a_truncated_file(path, kept):
    content = BEST.read_bytes()
    path.write_bytes(content[: int(kept * len(content))])
    with pytest.raises(mu.InputError, match=r"theirs\.ckpt is truncated"):
        mu.load(path)


def test_a_flipped_bit_in_the_weights(path):
    content = bytearray(BEST.read_bytes())
    content[content.index(mu.load(BEST).log_rho.numpy().tobytes())] ^= 1
    path.write_bytes(content)
    with pytest.raises(mu.InputError, match="checksum"):
        mu.load(path)


@pytest.mark.parametrize("content", [{"state_dict": {"w": torch.ones(2)}}, torch.ones(2)])
def test_another_projects_checkpoint(path, content):
    torch.save(content, path)
    with pytest.raises(mu.InputError, match="another program wrote it"):
        mu.load(path)


def test_an_archive_that_declares_more_than_the_limit(path, monkeypatch):
    monkeypatch.setattr(checkpoints, "MAX_BYTES", 2**20)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("archive/data/0", bytes(2**21))
    with pytest.raises(mu.InputError, match="past the limit"):
        mu.load(path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 3}, "format version 3.*Upgrade"),
        ({"layers": "3"}, "'layers' is missing or of the wrong type"),
        ({"layers": 4}, "do not fit SO-MAED"),
        ({"layers": 10**9}, "past the limit"),
        ({"receiver": "os.system"}, "not a built-in receiver"),
        ({"constellation": "qpsk"}, "weights for qpsk, and its config says 16qam"),
        ({"weights": {"alpha": torch.tensor([torch.nan])}}, "not all finite"),
        ({"weights": {"alpha": torch.zeros(1).expand(10**12)}}, "not all finite"),
        ({"weights": {"alpha": torch.ones(3, device="meta")}}, "not all finite"),
        ({"config": {"seed": torch.ones(2)}}, "not plain data"),
        ({"config": {"link": list_inside_itself()}}, "not plain data"),
    ],
)
def test_a_checkpoint_with_a_bad_field(path, changes, message):
    with pytest.raises(mu.InputError, match=message):
        mu.load(save_changed(path, **changes))


def test_a_receiver_for_another_constellation():
    with pytest.raises(mu.InputError, match="trained for 16qam, not for qpsk"):
        mu.load(BEST, mu.SOMAED("qpsk", layers=3))


def test_a_missing_checkpoint_lists_the_shipped_ones(path):
    with pytest.raises(mu.InputError, match=r"No checkpoint .*theirs\.ckpt.*so-maed-16qam"):
        mu.load(path)


def test_load_restores_the_settings_that_a_receiver_was_trained_with(tmp_path):
    trained = {"receiver": {"_target_": "no_such.module", "directions": 6, "beamspace": False}}
    weights = mu.WMAED("qpsk", 3).state_dict()
    write_checkpoint(tmp_path / "w.ckpt", Checkpoint("w_maed", "qpsk", 3, weights, trained, 0))
    receiver = mu.load(tmp_path / "w.ckpt")
    assert (receiver.layers, receiver.directions, receiver.beamspace) == (3, 6, False)
