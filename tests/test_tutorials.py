"""The tutorials run at a small size, and show what their text says."""

import json
from pathlib import Path

import matplotlib
import pytest
import torch

FOLDER = Path(__file__).parents[1] / "docs" / "tutorials"
SMALL = {
    "paper": {"max_blocks": 2, "snr_db": [13]},
    "own_receiver": {
        "epochs": 1,
        "blocks_per_epoch": 64,
        "max_blocks": 16,
        "snr_db": [11],
        "rates": [0.05],
    },
    "attack": {"steps": 0, "max_blocks": 16},
    "sionna": {"slots": 2, "snr_db": [4], "resource_blocks": 4},
    "capture": {"frames": 4},  # one bad frame of two would decide the rate
}


def code_cells(name):
    notebook = json.loads((FOLDER / f"{name}.ipynb").read_text(encoding="utf-8"))
    return [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a notebook's cells in this process, with small sizes in place of those of its first."""
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("matplotlib.pyplot.show", lambda: matplotlib.pyplot.close())

    def run(name):
        sizes, *cells = code_cells(name)
        names = {"__name__": "__main__"}
        exec("".join(sizes["source"]), names)
        assert SMALL[name].keys() <= names.keys()
        names |= SMALL[name]
        for number, cell in enumerate(cells, 2):
            exec(compile("".join(cell["source"]), f"{name}, cell {number}", "exec"), names)
        assert not list(tmp_path.iterdir())
        return names

    return run


@pytest.mark.parametrize("name", [path.stem for path in sorted(FOLDER.glob("*.ipynb"))])
def test_a_notebook_is_stored_with_the_plots_of_one_whole_run(name):
    cells = code_cells(name)
    assert name in SMALL
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any(output["output_type"] == "error" for output in outputs)


def test_so_maed_beats_the_linear_receivers_under_each_of_the_papers_jammers(run):
    names = run("paper")
    ber = {(row["case"], row["receiver"]): row["ber"] for row in names["results"].rows}
    for case in names["links"]:
        assert ber[case, "SO-MAED"] < ber[case, "geniePOS"] < ber[case, "LMMSE"]


def test_training_improves_a_readers_own_receiver(run):
    ber = {row["receiver"]: row["ber"] for row in run("own_receiver")["results"].rows}
    assert max(ber["trained#0"], ber["trained#1"]) < ber["untrained"] < ber["geniePOS"]


def test_the_learned_jammers_do_more_harm_than_a_barrage(run):
    ber = run("attack")["ber"]
    assert all(ber[name, "learned"] > 2 * ber[name, "barrage"] for name in ("POS", "W-MAED"))


def test_g_maed_decodes_what_sionnas_receiver_loses(run):
    pytest.importorskip("sionna")
    assert run("sionna")["lost"] == {"Sionna": 1, "G-MAED": 0}


def test_the_capture_is_decoded_and_its_jammer_found(run):
    names = run("capture")
    found, ber = names["found"], names["ber"]
    torch.testing.assert_close(found.starts, names["sent"].starts, atol=4, rtol=0)
    assert found.jammed.all()
    assert ber["G-MAED"] < ber["IRC"] / 3
