"""`simulate`: writes simulated blocks and their ground truth."""

from contextlib import ExitStack
from pathlib import Path

from omegaconf import DictConfig

from maed_unfold.cli.builders import build_link
from maed_unfold.cli.config import snr_points
from maed_unfold.cli.pieces import pieces
from maed_unfold.cli.run_record import RunRecord
from maed_unfold.cli.runtime import command_line, output_folder, set_up_torch
from maed_unfold.errors import InputError, check_count, unknown
from maed_unfold.files.array import MAX_STREAMED_VALUES
from maed_unfold.files.writers import ONE_ARRAY_FORMATS, SUFFIXES, ArrayWriter
from maed_unfold.link.simulator import Link
from maed_unfold.randomness import derive_seed

_TRUTH = ("bits", "symbols", "channel", "jammer_channel", "jammer_signal", "noise_variance")


def run(config: DictConfig) -> None:
    device = set_up_torch(config)
    if config.format not in SUFFIXES:
        raise unknown("format", config.format, SUFFIXES)
    snr_db = _one_snr(config.snr_db)
    link = build_link(config, "evaluation")
    block_samples = link.antennas * link.slots
    blocks = check_count("blocks", config.blocks, 1, MAX_STREAMED_VALUES // block_samples)

    folder = output_folder(config, "simulate")
    samples = folder / f"blocks{SUFFIXES[config.format]}"
    truth = folder / "truth.npz" if config.format in ONE_ARRAY_FORMATS else samples
    written = {samples.name, truth.name, samples.name.replace("sigmf-meta", "sigmf-data")}
    RunRecord(folder, "simulation", config, sorted(written))

    with ExitStack() as writers:
        of_samples = of_truth = writers.enter_context(ArrayWriter(samples, config.format, blocks))
        if truth != samples:
            of_truth = writers.enter_context(ArrayWriter(truth, "npz", blocks))
        for start, stop in pieces(blocks, block_samples, config.progress):
            seed = derive_seed(config.seed, "simulate", start)
            drawn = link.draw(stop - start, snr_db, seed=seed, device=device)
            fields = {n: getattr(drawn, n).numpy(force=True) for n in ("y", "pilots", *_TRUTH)}
            if link.pilots != "random":
                of_truth.set("pilots", fields.pop("pilots"))
            if of_truth is not of_samples:
                of_samples.append({"y": fields.pop("y")})
            of_truth.append(fields)

    print(f"Wrote {blocks} blocks to {', '.join(sorted(written))} in {folder}. To detect them:")
    print(_detect_command(link, samples, truth))


def _one_snr(value: object) -> float:
    if str(value).lower() == "inf":
        return float("inf")
    points = snr_points(value)
    if len(points) > 1:
        raise InputError("simulate takes one snr_db. For a file at each of several, add -m.")
    return points[0]


def _detect_command(link: Link, samples: Path, truth: Path) -> str:
    sizes = ("antennas", "users", "pilot_slots", "data_slots")
    return command_line(
        "detect",
        f"input={samples}",
        *(["antenna_axis=1", "slot_axis=2"] if samples.suffix == ".npy" else []),
        f"constellation={link.constellation.name}",
        *(f"link.{size}={getattr(link, size)}" for size in sizes),
        f"pilots={truth if link.pilots == 'random' else link.pilots}",
        f"bits={truth}",
    )
