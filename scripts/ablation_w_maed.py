"""Measure what each step and learned scalar of W-MAED is worth, by switching it off.

Every variant has the shipped 16-QAM weights, and sees the same blocks as the whole receiver.
"""

import argparse
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import torch

import maed_unfold as mu
from maed_unfold.evaluation.ablation import WHOLE, ablate, report
from maed_unfold.kernels.noise_edge import noise_edge
from maed_unfold.receivers.w_maed.interference import THRESHOLD
from maed_unfold.receivers.w_maed.weights import STORED

_ZERO = -100.0  # as a logarithm


class Case(NamedTuple):
    link: mu.Link
    snr_db: float
    blocks: int


def cases() -> dict[str, Case]:
    """The usual link, and those that are hard in one way each."""

    def link(kind: str, power_db: float, count: int = 1, **sizes: Any) -> mu.Link:
        jammer = mu.make_jammer(kind, power_db=power_db, antennas=count)
        return mu.Link("16qam", jammer=jammer, **sizes)

    mmwave = mu.mmwave(antennas=128).part("evaluation")
    small: dict[str, Any] = {"antennas": 16, "users": 4, "data_slots": 64}
    medium = {"antennas": 32, "users": 8, "data_slots": 64}
    return {
        "clean": Case(mu.Link("16qam"), 11.5, 48),
        "pilot": Case(link("pilot", 80, 4), 12, 48),
        "sparse": Case(link("sparse", 30, 4, antennas=64, users=16), 14, 160),
        "mmWave": Case(link("barrage", 30, channel=mmwave), 13, 64),
        "small": Case(link("pilot", 0, **small), 15, 1500),
        "quiet": Case(mu.Link("16qam", **small), 30, 600),
        "faint": Case(link("barrage", -14, **medium), 12, 300),
        "crowded": Case(link("pilot", 30, 4, **medium), 18, 200),
    }


# For each step, the name in receivers/w_maed/ to replace, and what takes its place.
STEPS: dict[str, tuple[str, Any]] = {
    "cap on strong directions (3)": ("conditioning._CAP", 1e30),
    "second noise measurement (6)": ("receiver._NOISE_LAYER", -1),
    "leakage in the noise edge (7)": (
        "interference.largest_noise_energy",
        lambda inside, inverse, rows, columns: noise_edge(rows, columns),
    ),
    "gate (8), always open": ("interference.soft_decision", torch.ones_like),
    "gate (8), hard": ("interference.soft_decision", lambda t: (t > THRESHOLD).to(t.dtype)),
    "regression on the jammer (15)": (
        "layer.regress_on_jammer",
        lambda residual, *_: (residual, torch.zeros_like(residual.real)),
    ),
    "leave-one-out factor (16)": ("layer.leave_one_out", lambda _, b: torch.ones_like(b)),
    "bound on the leverage (12), (15), at 0.99": ("regression._MAX_LEVERAGE", 0.99),
    "bound on the slope (20), at 0.99": ("layer._MAX_SLOPE", 0.99),
    "nulls of the first layer (22)": ("layer._NULL_DEPTH", 0),
    "restarts (23)": ("receiver.WMAED._restart", lambda self, best, weights: best),
    "matching to the pilots (24)": ("receiver.MOST_PILOT_SLOTS", 0),
    "sharing of filters": ("receiver._SETTLING_LAYERS", 100),
}
# These scalars are factors, which 1 switches off. The others weigh a term, which 0 removes.
FACTORS = ("step", "gain", "filter_variance", "variance_gain", "beam_threshold")


class Patched(mu.WMAED):
    """Runs with one of `STEPS` replaced."""

    step_name = ""

    def forward(self, *arguments: Any, **named: Any) -> Any:
        target, stand_in = STEPS[self.step_name]
        with patch(f"maed_unfold.receivers.w_maed.{target}", stand_in):
            return super().forward(*arguments, **named)


def variants() -> dict[str, Any]:
    """Return the receivers by what is switched off."""

    def shipped(kind: type[mu.WMAED] = mu.WMAED, **settings: Any) -> Any:
        return kind("16qam", **settings).warm_start("w-maed-16qam").requires_grad_(False).eval()

    found = {WHOLE: shipped(), "training": mu.WMAED("16qam").requires_grad_(False)}
    found["beamspace denoising (10)"] = shipped(beamspace=False)
    for step in STEPS:
        found[step] = shipped(Patched)
        found[step].step_name = step
    for name, stored in STORED.items():
        receiver, value = shipped(), float(name in FACTORS)
        off = _ZERO if stored.is_logarithm and not value else stored.encode(value)
        getattr(receiver, stored.key).fill_(off)
        found[f"`{name}` = {value:g}"] = receiver
    return found


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("outputs"), help="the folder for the CSV")
    parser.add_argument("--effort", type=float, default=1, help="a factor on the blocks")
    parser.add_argument("--cases", nargs="+", choices=cases(), default=list(cases()))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    options.out.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)

    rows: list[dict[str, Any]] = []
    for name in options.cases:
        link, snr_db, blocks = cases()[name]
        blocks = max(2, round(options.effort * blocks))
        rows += ablate(variants(), name, link, snr_db, blocks, options.seed)
    report(rows, options.out / "ablation_w_maed.csv")


if __name__ == "__main__":
    main()
