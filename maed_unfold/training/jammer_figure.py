"""The picture of a learned jammer: where it puts its power, and the symbols that it sends."""

from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure

from maed_unfold.files.atomic import atomic_path

_DRAWS, _RANGE_DB, _SHOWN_SYMBOLS = 32, 30, 1500


@torch.no_grad()
def save_figure(jammer: Any, link: Any, path: Path) -> None:
    link = link.with_jammer(jammer)
    batch = link.draw(_DRAWS, 0)
    signal = batch.scene.elements if link.is_grid else batch.jammer_signal[:, :, None]
    power_db = 10 * signal.abs().square().mean((0, 1)).clamp_min(1e-9).log10()
    figure = Figure(figsize=(8, 3), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(2, 1))
    top, label = max(3.0, float(power_db.max())), "power over its mean (dB)"
    if link.is_grid:
        image = left.imshow(
            power_db.T.numpy(force=True),
            aspect="auto",
            origin="lower",
            vmin=top - _RANGE_DB,
            vmax=top,
        )
        left.set(xlabel="symbol", ylabel="subcarrier")
        figure.colorbar(image, label=label)
    else:
        left.step(range(link.slots), power_db[0].clamp_min(top - _RANGE_DB), where="mid")
        left.axvspan(-0.5, link.pilot_slots - 0.5, color="0.9", zorder=0)
        left.set(xlabel="slot (pilots shaded)", ylabel=label, ylim=(top - _RANGE_DB - 1, top + 2))
    loud = signal[:, 0, power_db > power_db.max() - 10].flatten()[:_SHOWN_SYMBOLS]
    right.plot(loud.real, loud.imag, ".", markersize=2)
    right.set(
        aspect="equal", adjustable="datalim", xlabel="I", ylabel="Q", title="its symbols there"
    )
    left.set_title(f"{link.jammer_energy_db():.0f} dB of energy; it knows: {jammer.knows}")
    with atomic_path(path) as partial:
        figure.savefig(partial, dpi=130, format="png")
