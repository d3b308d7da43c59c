"""The manual's code runs, and its links lead somewhere."""

import csv
import re
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import maed_unfold as mu
from maed_unfold.files.checkpoints import Checkpoint, write_checkpoint

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *(ROOT / "docs").rglob("*.md")])


def blocks(page, language):
    text = page.read_text(encoding="utf-8")
    return re.findall(rf"^```(?:{language})\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def run_commands(cli, block):
    for line in block.replace("\\\n", "").splitlines():
        line = re.sub(r"^python scripts/(\w+)\.py", r"maed-unfold \1", line)
        program, *arguments = shlex.split(line)
        assert program == "maed-unfold"
        cli(*arguments)


def name(page):
    return str(page.relative_to(ROOT))


@pytest.fixture
def lab(cli, monkeypatch):
    """Write the files of the extending page, each of which names its path in its first line."""
    monkeypatch.setattr(sys, "path", [*sys.path])
    for block in blocks(ROOT / "docs" / "extending.md", "python|yaml"):
        path = Path(block.partition("\n")[0].removeprefix("# "))
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(block, encoding="utf-8")
    yield
    for module in Path("lab").glob("*.py"):
        sys.modules.pop(module.stem, None)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=name)
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for number, block in enumerate(blocks(page, "python"), 1):
        exec(compile(block, f"{name(page)}, block {number}", "exec"), namespace)


def test_the_readmes_simulated_capture_is_decoded(cli, no_pictures, capsys):
    run_commands(cli, "\n".join(blocks(ROOT / "README.md", "bash")[1].splitlines()[2:]))
    assert "Jammed: 4 of 4 frames" in capsys.readouterr().out


@pytest.mark.parametrize("page", ["cells.md", "attacks.md"])
def test_the_commands_of_a_how_to_run(page, cli, no_pictures, no_figures):
    pytest.importorskip("sionna")
    pytest.importorskip("pyarrow")
    for block in blocks(ROOT / "docs" / page, "bash"):
        run_commands(cli, block.replace("jammer.path=worst", "jammer.path=worst budget=tiny out=b"))
    assert len(list(Path().glob("*/*.json"))) >= 2


def test_links_lead_to_files():
    broken = [
        f"{name(page)}: {target}"
        for page in PAGES
        for target in re.findall(r"\]\(([^):#\s]+)(?:#[^)]*)?\)", page.read_text(encoding="utf-8"))
        if not (page.parent / target).exists()
    ]
    assert not broken


def test_a_users_own_parts_plug_in(cli, lab, no_pictures, no_figures, capsys):
    for block in blocks(ROOT / "docs" / "extending.md", "bash"):
        run_commands(cli, block)

    with Path("scores/results.csv").open(encoding="utf-8") as file:
        rows = {row["receiver"]: row for row in csv.DictReader(file)}
    assert rows["NullFirst"]["jammer"] == "pulsed"
    assert float(rows["NullFirst"]["ber"]) < float(rows["LMMSE"]["ber"])
    active = np.load("vectors/blocks.npz")["jammer_signal"][0, 0] != 0
    assert np.flatnonzero(active).tolist() == list(range(0, 132, 4))
    assert "Jammed: 4 of 4 blocks" in capsys.readouterr().out
    assert np.load("testbed/blocks.npz")["channel"].shape == (2, 16, 2)

    untrained = sys.modules["my_receiver"].NullFirst("16qam", 1)
    assert mu.load("trained/best.ckpt", receiver=untrained).log_precision != 3


def test_a_checkpoint_keeps_the_settings_of_a_users_receiver_but_names_no_code(cli, lab):
    trained = {"receiver": {"_target_": "no_such.module", "directions": 2}}
    weights = {"log_precision": torch.tensor(1.0)}
    write_checkpoint(Path("two.ckpt"), Checkpoint("null_first", "qpsk", 0, weights, trained, 0))
    np.save("y.npy", mu.Link("qpsk", antennas=8, users=2).draw(1, 20).y)
    arguments = ("input=y.npy", "link.users=2", "ckpt=two.ckpt", "out=found")
    with pytest.raises(mu.InputError, match="--config-dir"):
        cli("detect", *arguments)
    cli("detect", "--config-dir=lab/conf", *arguments)
    assert np.load("found/detection.npz")["jammer"].shape == (1, 8, 2)


def test_the_first_example_of_the_recordings_page_runs(cli, capsys):
    run_commands(cli, blocks(ROOT / "docs" / "recordings.md", "bash")[0])
    assert "Jammed: 3 of 3 frames" in capsys.readouterr().out
