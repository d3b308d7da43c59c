"""The receiver: a start from the pilots, and layers that take turns with a channel decoder."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from maed_unfold.errors import InputError, check_count, unknown
from maed_unfold.files.checkpoints import read_checkpoint
from maed_unfold.limits import MAX_JAMMER_ANTENNAS
from maed_unfold.phy.demapping import demap
from maed_unfold.phy.grid import Grid
from maed_unfold.receivers.base import Decoder, GridReceiver
from maed_unfold.receivers.detection import GridDetection
from maed_unfold.receivers.g_maed import offsets, symbols
from maed_unfold.receivers.g_maed.covariance import Covariance
from maed_unfold.receivers.g_maed.fading import stream_powers
from maed_unfold.receivers.g_maed.layer import explained
from maed_unfold.receivers.g_maed.layout import Segments, on_elements, segments_of
from maed_unfold.receivers.g_maed.learned import SCALARS, Corrections, Priors
from maed_unfold.receivers.g_maed.report import heard, report
from maed_unfold.receivers.g_maed.start import start_from_pilots
from maed_unfold.receivers.g_maed.state import Belief, Samples
from maed_unfold.receivers.g_maed.symbols import Symbols
from maed_unfold.receivers.linalg import energy, scaled
from maed_unfold.receivers.states import SHARED
from maed_unfold.receivers.unfolded import Unfolded

LAYERS = 16
STEPS = ("check", "data_aided", "distortion", "leverage", "networks", "offsets", "transient")
"""What `without` may name, beside the learned scalars."""
# A frame ends after this many layers that gained less than this, in nats for each symbol.
PATIENCE, LEAST_GAIN = 3, 0.02
# It also ends once this little of its symbols' variance is left, and the fit gains under one.
CERTAIN = 1e-9
# Users within this many nats (3 dB) of their SNR alone in white noise gain little from a fit.
NEAR_BOUND = 0.7


@dataclass(frozen=True)
class State:
    """G-MAED's state between layers. The belief is of segments, and the rest of whole frames."""

    grid: Grid
    segments: Segments = field(metadata=SHARED)
    unit: Tensor
    """(N,), the amplitude by which each segment was divided."""
    belief: Belief
    best: Tensor
    """The least uncertainty that any layer has left."""
    idle: Tensor
    """For how many layers that has not fallen."""
    symbols: Symbols | None = None
    error: Tensor | None = None
    """The calibrated variance of the symbols' errors, on the segments."""
    llrs: Tensor | None = None
    reported: Tensor | None = None
    """The variance that the SINR is read from."""


class GMAED(Unfolded, GridReceiver):  # type: ignore[misc]
    """A blind, soft-output receiver for OFDM grids, under any jammer that leaves room.

    One set of weights serves all sizes, pilot patterns, constellations and depths.

    Args:
        layers: The most layers, 16 by default. A frame ends once its blocks pass the decoder, or
            once its layers stop gaining.
        directions: The most streams that the jammer may have.
        keep_channel: Whether the result holds the users' channels and the interference on every
            element.
        without: For ablations: steps to leave out, and learned scalars to set to one.
    """

    label = "G-MAED"
    iterative = True
    revision = 2

    def __init__(
        self,
        layers: int | None = None,
        *,
        directions: int = 8,
        keep_channel: bool = False,
        without: Sequence[str] = (),
    ) -> None:
        super().__init__(None, LAYERS if layers is None else layers)
        self.directions = check_count("directions", directions, 0, MAX_JAMMER_ANTENNAS)
        if not isinstance(keep_channel, bool):
            raise InputError(f"keep_channel must be true or false, not {keep_channel!r}.")
        self.keep_channel = keep_channel
        self.without = [without] if isinstance(without, str) else list(without)
        for name in self.without:
            if name == "tracking":
                message = "without='tracking' does nothing: every channel has orders in time."
                warnings.warn(message, stacklevel=2)
            elif name not in STEPS + SCALARS:
                raise unknown("part of G-MAED", name, STEPS + SCALARS)
        for name in SCALARS:
            self.add_weight(name, 1.0, positive=True)
        self.priors, self.calibration, self.feedback = Priors(), Corrections(1), Corrections(3)

    def migrate(self, weights: dict[str, Tensor], revision: int) -> dict[str, Tensor]:
        """Put the shipped weights in the place of the first revision's, whose steps are gone."""
        message = "These weights are of an earlier G-MAED. They migrate to the shipped ones."
        warnings.warn(message, stacklevel=2)
        gone = ("log_variance", "log_onsager", "log_step", "log_inflation")
        own = {name: value for name, value in weights.items() if name not in gone}
        return read_checkpoint("g-maed").weights | own

    def schedules(self, antennas: int | None = None) -> dict[str, Tensor]:
        """Return each learned scalar's value in every layer. They are the same for any array."""
        found = super().schedules(0)
        return found | {name: found[name] ** 0 for name in self.without if name in found}

    def detect(  # type: ignore[override]
        self, y: Tensor, grid: Grid, prior: Tensor | None = None, decoder: Decoder | None = None
    ) -> GridDetection:
        return super().detect(y, grid, prior, decoder)

    def start(self, y: Tensor, grid: Grid) -> State:
        segments, frames, real = segments_of(grid, y), len(y), y.dtype.to_real()
        used = torch.ones_like(grid.data[:1]) if grid.erased is None else ~grid.erased[None]
        pilots, data, used = (
            segments.split(each.expand(frames, -1, -1, -1)).contiguous()
            for each in (grid.pilots, grid.data.to(real), used.to(real))
        )
        y = scaled(segments.split(y), used)
        # The largest sample comes first, so that no square overflows.
        peak = torch.view_as_real(y.detach()).flatten(1).abs().amax(1).clamp_min(1e-36)
        y = scaled(y, 1 / peak[:, None, None, None])
        size = (energy(y.flatten(1)) / y[0].numel()).clamp_min(1e-12).sqrt()
        samples = Samples(
            y=scaled(y, 1 / size[:, None, None, None]),
            used=used,
            pilots=pilots,
            data=data,
            sent=data + (pilots != 0),
            basis=segments.repeated(segments.basis, frames),
            paths=segments.repeated(segments.paths, frames),
            centring=segments.repeated(segments.centring, frames),
            delays=segments.delays,
            times=segments.times,
            time_basis=segments.time_basis,
            tiles=segments.tiles,
        )
        belief = start_from_pilots(samples, self.priors, turning="offsets" not in self.without)
        best = size.new_full((frames,), torch.inf)
        return State(grid, segments, peak * size, belief, best, torch.zeros_like(best))

    def step(self, state: State, w: Any, layer: int, prior: Tensor | None = None) -> State:
        belief, segments, without = state.belief, state.segments, set(self.without)
        samples = belief.samples
        posterior = partial(_posterior, state, prior)
        bits = samples.times.new_tensor(
            [each.bits_per_symbol for each in state.grid.constellations]
        )

        def factors(network: Corrections, features: list[Tensor]) -> Tensor:
            # With a decoder, only the hard frames reach a late layer. Without one, all do.
            told = bits[:, None] / 4 - 1, *bits.new_tensor([1 / (1 + layer), prior is not None])
            found = network.factors(features + [each.expand_as(features[0]) for each in told])
            return found**0 if "networks" in without else found

        if state.symbols is not None:
            unknown = samples.data
            if prior is not None:
                sure = (prior.isinf() | ~state.grid.bit_mask).all(-1)
                unknown = unknown * ~segments.split(sure)
            if "distortion" not in without:
                belief = replace(belief, distortion=symbols.distortion(belief, state.symbols))
            scalars = torch.stack([w.doubt, w.onsager, w.pace])[:, None, None, None]
            learned = scalars * factors(self.feedback, state.symbols.features)
            belief = symbols.fed_back(belief, state.symbols, posterior, unknown, learned)
            if "offsets" not in without:
                belief = offsets.followed(belief)

        most = min(
            self.directions, max(1, samples.y.shape[1] - belief.users), samples.y.shape[1] - 1
        )
        time_powers = self.priors.time_powers(samples.time_basis.shape[1]).detach().to(bits)
        belief = explained(belief, w, layer, most, time_powers, without)
        inflation = None if "leverage" in without else w.inflation
        found = symbols.estimated(Covariance(belief), posterior, inflation)
        # These factors reach only the output, so training makes them calibrate it and no more.
        scale = w.variance * factors(self.calibration, found.features)[0]
        error = found.error * on_elements(scale, found.error.shape[3])
        llrs = demap(state.grid, segments.join(found.z), segments.join(error, 1.0), prior)[0]
        # A decoder with the wrong grant belies clean symbols in every other layer.
        reported = error if prior is None or state.error is None else error.minimum(state.error)
        state = replace(
            state, belief=belief, symbols=found, error=error, llrs=llrs, reported=reported
        )
        return _with_progress(state, found, self.training)

    def finished(self, state: State, layer: int) -> Tensor | None:
        return state.idle >= PATIENCE if layer else None

    def read_llrs(self, state: State) -> Tensor:
        assert state.llrs is not None
        return state.llrs

    def read(self, state: State) -> GridDetection:
        llrs, found, segments = self.read_llrs(state), state.symbols, state.segments
        assert found is not None and state.error is not None and state.reported is not None
        found = replace(found, error=state.reported)
        fields = report(state.belief, found, state.unit, segments, self.keep_channel)
        fields["frequency_offset_hz"] *= state.grid.spacing_hz
        z, variance = segments.join(found.z), segments.join(state.error, 1.0)
        return GridDetection((llrs > 0).to(torch.int8), llrs, z, variance, **fields)

    def _load_from_state_dict(self, weights: Any, prefix: str, *others: Any) -> None:  # type: ignore[override]
        """Take the weights of any depth. Each layer is trained to be the last, so a shallower
        receiver takes the first layers, and a deeper one repeats the last."""
        if f"{prefix}log_onsager" in weights and f"{prefix}log_blind" not in weights:
            weights.update({prefix + name: value for name, value in self.migrate({}, 1).items()})
        for key in (f"{prefix}log_{name}" for name in SCALARS):
            if isinstance(stored := weights.get(key), Tensor) and stored.ndim == 1 and len(stored):
                weights[key] = stored[torch.arange(self.layers).clamp_max(len(stored) - 1)]
        super()._load_from_state_dict(weights, prefix, *others)


@torch.no_grad()
def _with_progress(state: State, found: Symbols, training: bool) -> State:
    """Count the layers in which neither the fit nor the heard users' symbols have gained.

    Near the users' bound only their symbols count, except that late layers need frames to train on.
    """
    belief, segments = state.belief, state.segments
    active = heard(belief, found, segments)
    everyone = active.all(1)
    data = belief.samples.data * active.repeat_interleave(segments.count, 0)[..., None, None]
    count = segments.total(data.sum((1, 2, 3))).clamp_min(1)
    error, spread = (
        segments.total((each * data).sum((1, 2, 3))) / count
        for each in (found.error.log(), found.spread)
    )
    uncertainty = error + (spread + CERTAIN).log()
    fitting = segments.total(belief.progress) > LEAST_GAIN * segments.count
    powers = stream_powers(belief.streams, belief.samples)[:, : belief.users, None, None]
    bound = powers * (1 / belief.noise.floor).sum(1)[:, None, None, None]
    below = segments.total(((found.error * bound + 1e-30).log() * data).sum((1, 2, 3))) / count
    near = everyone & (below < NEAR_BOUND) & (not training)
    gained = (fitting & ~near) | (uncertainty < state.best - LEAST_GAIN)
    # A user who is not heard may yet come out from under a jammer, as long as the fit gains.
    settled = torch.where(everyone, segments.total(belief.progress) < segments.count, ~fitting)
    certain = (spread < CERTAIN) & (count > 1) & settled
    idle = torch.where(certain, PATIENCE, (state.idle + 1) * ~gained)
    return replace(state, best=state.best.minimum(uncertainty), idle=idle)


def _posterior(
    state: State, prior: Tensor | None, z: Tensor, error: Tensor
) -> tuple[Tensor, Tensor]:
    segments = state.segments
    _, mean, spread = demap(state.grid, segments.join(z), segments.join(error, 1.0), prior)
    return segments.split(mean), segments.split(spread)
