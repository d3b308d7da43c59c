"""The grants file says what Sionna's configs say, and its mistakes are named."""

from dataclasses import replace
from pathlib import Path

import pytest

from maed_unfold import InputError
from maed_unfold.nr import Grants, read_grants, reference_configs, write_grants
from maed_unfold.nr.configs import read_configs
from tests.nr.common import config

SAMPLE = Path(__file__).parent / "formats/grants-v1.yaml"


def read_changed(tmp_path, old, new, encoding="utf-8"):
    assert old in SAMPLE.read_text()
    (tmp_path / "grants.yaml").write_text(SAMPLE.read_text().replace(old, new), encoding)
    return read_grants(tmp_path / "grants.yaml")


def test_version_1_opens():
    grants = read_grants(SAMPLE)
    (first, second), number = grants.slot(0)
    alike = config(
        {"n_size_grid": 12, "n_cell_id": 10},
        {"additional_position": 1},
        n_rnti=17921,
        n_start_bwp=2,
        n_size_bwp=4,
    )
    assert (first,) == read_configs(alike) and number == 18
    assert (second.layers, second.bits_per_symbol, second.dmrs_symbols) == (3, 2, (2, 11))
    assert grants.slot(1) == ((), 19)
    (again,), number = grants.slot(2)
    assert (again.size, again.redundancy_version, len(again.blocks), number) == (1256, 2, 2, 0)
    assert grants.waveform(1).length == 3840
    with pytest.raises(InputError, match="describe 3 slot"):
        grants.slot(3)


def test_a_pattern_repeats(tmp_path):
    counted = read_changed(tmp_path, "slots:", "repeat: true\nslots:")
    assert counted.slots is None and counted.slot(3) == (counted.slot(0)[0], 1)
    numbered = read_changed(
        tmp_path, "slots:\n  - ", "repeat: true\nslots:\n  - slot_number: 4\n    "
    )
    assert [numbered.slot(index)[1] for index in range(5)] == [4, 5, 6, 4, 5]


@pytest.mark.parametrize("reference", ["standard", "sionna"])
def test_configs_come_back_from_a_file(tmp_path, reference):
    configs = reference_configs(3, 4, 6)
    configs[1].n_start_bwp, configs[1].n_size_bwp, configs[2].dmrs.n_id = 1, 2, (5, 6)
    for each in configs:
        each.carrier.slot_number = 7
    write_grants(tmp_path / "g.yaml", Grants.from_configs(configs, dmrs_reference=reference))
    grants, number = read_grants(tmp_path / "g.yaml").slot(2)
    assert tuple(replace(g, slot_number=7) for g in grants) == read_configs(configs, reference)
    assert number == 9


@pytest.mark.parametrize(
    ("old", "new", "encoding"),
    [
        ("n_cell_id: 10", "n_cell_id: 010", "utf-8-sig"),
        ("n_cell_id: 10", "n_cell_id:\t'10'", "utf-16"),
        ("n_cell_id: 10", "n_cell_id: 10.0 # Zürich", "cp1252"),
        ("defaults:", "dmrs_reference: Standard\ndefaults:", "utf-8"),
        ("n_size_bwp: 4", "n_size_bwp: 4, transform_precoding: disabled, tpmi: 3", "utf-8"),
    ],
)
def test_other_spellings_mean_the_same(tmp_path, old, new, encoding):
    assert read_changed(tmp_path, old, new, encoding).slot(0) == read_grants(SAMPLE).slot(0)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format_version: 1", "format_version: 3\nnew: 1", "format version 3"),
        ("n_cell_id: 10", "n_cell_id: 10\n  n_cell_id: 11", "Line 6 gives n_cell_id a second"),
        ("n_cell_id", "n_cel_id", "Did you mean 'n_cell_id'"),
        ("  n_size_grid: 12\n", "", "carrier needs n_size_grid"),
        ("spacing: 30", "spacing: 30000", "kHz"),
        ("  n_cell_id", "\tn_cell_id", "line 5.*spaces"),
        ("n_size_bwp: 4", "n_size_bwp: 11", "Slot 0: Grant 0: .*leave the carrier"),
        ("n_size_bwp: 4", "n_size_bwp: true", "n_size_bwp must be a whole number"),
        ("n_size_bwp: 4", "mcs_index: 4", "belongs under `tb`"),
        ("[1, 2, 3]", "[0]", "both use DMRS port 0"),
        ("tb_size: 1256", "tb_size: 1257", "no transport block of 1257 bits"),
        ("n_size_bwp: 4", "n_size_bwp: 7, transform_precoding: true", "no prime factor"),
        ("n_size_bwp: 4", "n_size_bwp: 4, uci: {ack: 2}", "needs betas"),
        ("n_size_bwp: 4", "ptrs: true", "pairs in grant 0's ptrs"),
        ("n_size_bwp: 4", "n_size_bwp: 4, frequency_hopping: intraSlot", "Frequency hopping"),
        (
            "n_size_bwp: 4",
            "n_size_bwp: 4, tb: {mcs_index: 9, lbrm_size: 100}",
            "lbrm_size is too small",
        ),
    ],
)
def test_mistakes_are_named(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read_changed(tmp_path, old, new)


def test_the_sample_of_version_2_opens_whole():
    grants = read_grants(SAMPLE.with_name("grants-v2.yaml"))
    (first, second), (again,) = (grants.slot(index)[0] for index in range(2))
    assert (first.dmrs_symbols, first.control.bits, first.ptrs.symbols) == (
        (2, 7, 11),
        (2, 7, 0),
        2,
    )
    assert (first.carrier.dc, first.buffer_size, first.station_crc) == ((144,), 20000, False)
    assert (second.precoded, second.hop, second.bits_per_symbol) == (True, 12, 1)
    assert (again.blocks, again.size, again.new_data) == ((0, 1, 6, 7), first.size, False)
