import statistics

import numpy as np
import pytest

import maed_unfold as mu

LINK = mu.Link("qpsk", antennas=32, users=2, data_slots=64)


@pytest.fixture(scope="module")
def results():
    seeds = [mu.load("w-maed-qpsk"), mu.WMAED("qpsk", 2).requires_grad_(False), mu.JLSIMO("qpsk")]
    receivers = {"mine & yours": seeds, "LMMSE": mu.LMMSE("qpsk")}
    return mu.evaluate(receivers, LINK, range(-8, 8, 2), max_blocks=200, progress=False)


def test_seeds_become_one_curve_in_the_band_of_their_range(results, tmp_path):
    results.save(tmp_path)
    assert {path.name for path in (tmp_path / "curves").iterdir()} == {
        "1-mine-yours.dat",
        "1-lmmse.dat",
    }
    snr, mean, low, high = np.loadtxt(tmp_path / "curves/1-mine-yours.dat", skiprows=2)[2]
    rates = [r["ber"] for r in results.rows if r["snr_db"] == snr and "#" in r["receiver"]]
    assert len(rates) == 3 and low < high
    assert (mean, low, high) == pytest.approx(
        (statistics.fmean(rates), min(rates), max(rates)), 1e-4
    )
    legend = [text.get_text() for text in results.plot().legends[0].get_texts()]
    assert sum("mine" in label for label in legend) == 1


def test_the_latex_table_gives_the_seeds_mean_and_deviation(results):
    snrs = [results.snr_db(f"mine & yours#{index}").value for index in range(3)]
    table = results.latex()
    assert rf"${statistics.fmean(snrs):.2f} \pm {statistics.stdev(snrs):.2f}$" in table
    assert r" & mine \& yours & LMMSE \\" in table and r"\begin{tabular}{lrr}" in table


def test_an_empty_list_is_named():
    with pytest.raises(mu.InputError, match="'mine' is empty"):
        mu.evaluate({"mine": []}, LINK, 0)


def test_a_name_of_two_lines_is_refused():
    with pytest.raises(mu.InputError, match="one line"):
        mu.evaluate({"first\nsecond": mu.LMMSE("qpsk")}, LINK, 0)
