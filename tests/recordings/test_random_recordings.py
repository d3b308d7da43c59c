"""Random grants, sizes, flaws and formats go through `simulate` and `detect`, and random damage
through the parsers. MAED_UNFOLD_CASES sets how many."""

import os
import random
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import yaml

import maed_unfold as mu
from maed_unfold.files.frames import read_frame

CASES = int(os.environ.get("MAED_UNFOLD_CASES", 6))
NEVER_TRUE = (
    "Dead",
    "Clipping",
    "out of step",
    "were lost",
    "ppm",
    "swapped",
    "cut off",
    "missing as",
)


FEATURES = (
    {},
    {},
    {"uci": {"ack": 2, "csi1": 7, "betas": [5, 6.25, 6.25]}},
    {"transform_precoding": True, "n_size_bwp": 6, "n_start_bwp": 0},
    {"ptrs": {"time_density": 2}},
)

EVERY = [
    {"n_rnti": index, "tb": {"mcs_index": 4}, "dmrs": {"n_id": index}, **own}
    for index, own in enumerate(FEATURES)
]


def random_grants(rng, slots, logged):
    """A station's log has one port, no PT-RS, and a spacing that follows from the width."""
    width, spacing = (24, 30) if logged else (rng.choice([6, 12, 24]), rng.choice([15, 30]))

    def user(index):
        size = rng.randint(3, width)
        place = {"n_size_bwp": size, "n_start_bwp": rng.randint(0, width - size)}
        own = {"dmrs": {"dmrs_port_set": [2 * index]}, "tb": {"mcs_index": rng.randint(0, 16)}}
        return {"n_rnti": 10 + index, **place, **own, **rng.choice(FEATURES[: 5 - logged])}

    return mu.nr.Grants(
        {
            "carrier": {"subcarrier_spacing": spacing, "n_size_grid": width},
            "defaults": {"dmrs": {"additional_position": rng.randint(1, 2)}},
            "slots": [
                {"grants": [user(k) for k in range(rng.randint(1, 2 - logged))]}
                for _ in range(slots)
            ],
        }
    )


@pytest.mark.parametrize("seed", range(CASES))
def test_each_block_is_right_flagged_or_named_as_missing_and_each_warning_is_true(seed, tmp_path):
    rng = random.Random(seed)
    slots, samples, jammed = rng.randint(1, 4), rng.random() < 0.5, rng.random() < 0.4
    kind = rng.choice(["barrage", "tone", "data", "partial_band"]) if jammed else "none"
    flaws = mu.Flaws(
        **rng.choice(
            [{}, {"frequency_offset": 0.01, "antenna_gain_db": 2, "timing_offset_ns": 300}]
        )
    )
    given, jammer = (
        random_grants(rng, slots, logged := not samples and rng.random() < 0.3),
        mu.make_grid_jammer(kind, power_db=rng.choice([10, 25])),
    )
    link = mu.PUSCHLink(given, rng.choice([4, 8]), jammer=jammer, flaws=flaws)
    form = rng.choice(["npz", "mat", "h5", *["sigmf"] * samples])
    form = "srsran" if logged else form
    made = mu.simulate(
        link,
        tmp_path,
        slots,
        rng.choice([8, 25]),
        seed=seed,
        samples=samples,
        format=form,
        progress=False,
    )

    found = mu.detect(made.recording, made.frame, progress=False, warn=False)
    said, sent = " ".join(found.warnings), np.load(made.truth)["transport_blocks"]
    assert not [words for words in NEVER_TRUE if words in said], said
    if not len(found):
        assert "No frame was found" in said
        return
    indices, passed = found.slot_index.tolist(), found.crc.numpy()
    assert len(set(indices)) == len(indices) and max(indices) < slots
    assert np.array_equal(found.transport_blocks.numpy()[passed], sent[indices][passed])
    assert (
        (passed == found.scheduled.numpy()).all()
        or "failed the CRC" in said
        or "Nothing is heard" in said
    )
    assert len(indices) == slots or "missed" in said
    assert jammed or not (found.jammed.any() or "jammer leaves" in said), found.text


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder, link = tmp_path_factory.mktemp("originals"), mu.GridLink(mu.make_grid("preamble", 1), 2)
    files = {}
    for form in ("npz", "mat", "sigmf"):
        made = mu.simulate(link, folder / form, 1, 20, format=form, progress=False)
        files[made.recording] = lambda path, made=made: mu.detect(
            path, made.frame, receiver=mu.LSLMMSE(), progress=False, warn=False
        )
    carrier = {"subcarrier_spacing": 30, "n_size_grid": 11}
    user = {"n_rnti": 1, "tb": {"mcs_index": 4}, "n_size_bwp": 2}
    for form, more in (("srsran", FEATURES[2]), ("aerial", {})):
        cell = mu.PUSCHLink(mu.nr.Grants({"carrier": carrier, "grants": [user | more]}), 1)
        logs = mu.simulate(cell, folder / form, 2, 20, format=form, progress=False)
        options = {"receiver": mu.LSLMMSE(), "progress": False, "warn": False}
        files[logs.frame] = partial(mu.detect, logs.recording, **options)
        files[logs.recording] = partial(mu.detect, frame=logs.frame, **options)
    (folder / "grants.yaml").write_text(yaml.safe_dump(cell.grants.settings | {"grants": EVERY}))
    files[folder / "grants.yaml"] = mu.nr.read_grants
    formats = Path(__file__).parents[1] / "nr/formats"
    return files | {made.frame: read_frame, formats / "grants-v1.yaml": mu.nr.read_grants}


@pytest.mark.parametrize("seed", range(CASES))
def test_a_damaged_file_is_read_or_refused_by_name(seed, originals, tmp_path):
    rng = random.Random(seed)
    for original, read in originals.items():
        content = bytearray(original.read_bytes())
        for _ in range(rng.randint(1, 4)):
            place = rng.randrange(rng.choice([min(400, len(content)), len(content)]))
            place = len(content) - 1 - place if original.suffix == ".parquet" else place
            content[place : place + rng.choice([0, 1, 1, 4, 10**6])] = rng.choice(
                [b"", b"9", b"-", b"\xff\x7f", rng.randbytes(1)]
            )
            content = content or bytearray(b"x")
        path = tmp_path / original.name
        path.write_bytes(content)
        if original.suffix == ".sigmf-meta":
            path.with_suffix(".sigmf-data").write_bytes(
                original.with_suffix(".sigmf-data").read_bytes()
            )
        try:
            read(path)
        except mu.InputError as error:
            assert len(str(error)) > 10
