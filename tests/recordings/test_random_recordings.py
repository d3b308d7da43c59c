"""Random grants, sizes, flaws and formats go through `simulate` and `detect`, and random damage
through the parsers. MAED_UNFOLD_CASES sets how many."""

import os
import random
from pathlib import Path

import numpy as np
import pytest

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


def random_grants(rng, slots):
    width = rng.choice([6, 12, 24])

    def user(index):
        size = rng.randint(3, width)
        place = {"n_size_bwp": size, "n_start_bwp": rng.randint(0, width - size)}
        own = {"dmrs": {"dmrs_port_set": [2 * index]}, "tb": {"mcs_index": rng.randint(0, 16)}}
        return {"n_rnti": 10 + index, **place, **own}

    return mu.nr.Grants(
        {
            "carrier": {"subcarrier_spacing": rng.choice([15, 30]), "n_size_grid": width},
            "defaults": {"dmrs": {"additional_position": rng.randint(1, 2)}},
            "slots": [
                {"grants": [user(k) for k in range(rng.randint(1, 2))]} for _ in range(slots)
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
        random_grants(rng, slots),
        mu.make_grid_jammer(kind, power_db=rng.choice([10, 25])),
    )
    link = mu.PUSCHLink(given, rng.choice([4, 8]), jammer=jammer, flaws=flaws)
    form = rng.choice(["npz", "mat", "h5", *["sigmf"] * samples])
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
    formats = Path(__file__).parents[1] / "nr/formats"
    return files | {made.frame: read_frame, formats / "grants-v1.yaml": mu.nr.read_grants}


@pytest.mark.parametrize("seed", range(CASES))
def test_a_damaged_file_is_read_or_refused_by_name(seed, originals, tmp_path):
    rng = random.Random(seed)
    for original, read in originals.items():
        content = bytearray(original.read_bytes())
        for _ in range(rng.randint(1, 4)):
            place = rng.randrange(rng.choice([min(400, len(content)), len(content)]))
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
