"""The call that all receivers of OFDM grids share.

N counts frames, B antennas, U streams, T symbols, F subcarriers and Q bits.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from maed_unfold.errors import InputError
from maed_unfold.limits import MAX_ANTENNAS
from maed_unfold.phy.grid import Grid, as_tensor, per_frame

Decoder = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""Maps extrinsic LLRs (n, U, T, F, Q) and their frames' indices (n,) in the flattened batch to
the decoder's extrinsic LLRs, and to whether each frame (n,) has passed all its checks."""

# A CPU is fastest on pieces that stay in its cache; an accelerator wants as much as it can get.
_CPU_PIECE_SAMPLES = 2**18
_ACCELERATOR_PIECE_SAMPLES = 2**23


@dataclass(frozen=True)
class GridDetection:
    """What a receiver found in frames (..., B, T, F). A field that it does not estimate is None."""

    bits: Tensor
    """(..., U, T, F, Q), int8, zero outside the data."""
    llrs: Tensor
    """(..., U, T, F, Q), log P(1)/P(0), zero outside the data."""
    symbols: Tensor | None = None
    """(..., U, T, F), unbiased estimates of the symbols, before any decision."""
    variance: Tensor | None = None
    """(..., U, T, F), the variance of their errors."""
    sinr_db: Tensor | None = None
    """(..., U), each stream's ratio of signal to interference and noise after equalisation."""
    frequency_offset_hz: Tensor | None = None
    """(..., U), each stream's carrier frequency offset."""
    active: Tensor | None = None
    """(..., U), false for a stream that sent nothing."""
    channel: Tensor | None = None
    """(..., B, U, T, F), in the units of y. It is large, so it is kept only on request."""
    noise_variance: Tensor | None = None
    """(..., B), in the units of y."""
    jammer_power: Tensor | None = None
    """(..., T, F), per antenna, in the units of y."""
    stream_power: Tensor | None = None
    """(..., U), per antenna and data element, in the units of y."""
    jammed: Tensor | None = None
    """(...), true where a jammer was found."""
    overloaded: Tensor | None = None
    """(...), true where the jammer leaves the streams too few dimensions."""
    valid: Tensor | None = None
    """(...), false where the frame held NaN or Inf. Calling a receiver always fills it in."""


@dataclass(frozen=True)
class GridGenie:
    """Ground truth for frames (..., B, T, F). A receiver's `needs` names the fields it reads."""

    channel: Tensor | None = None
    """(..., B, U, T, F), with all that the radios add to it."""
    noise_variance: Tensor | float | None = None
    """(..., B), or one number for all."""
    symbols: Tensor | None = None
    """(..., U, T, F), what was sent."""
    distortion: Tensor | None = None
    """(..., U, T, F), the variance of noise that comes through each stream's own channel."""
    receiver_noise: Tensor | None = None
    """(..., B, T), the variance that phase noise and the converters add in each symbol."""
    jammer_channel: Tensor | None = None
    """(..., B, I, T, F), times the amplitude that the jammer's I antennas send on each element."""
    aligned: Tensor | None = None
    """(..., B, T, F), y had an asynchronous jammer been aligned to the prefix."""


# For these, None means that there is no such thing.
_OPTIONAL = ("distortion", "receiver_noise", "jammer_channel", "aligned")


class GridReceiver(nn.Module):
    """Checks its input, and hands the finite frames to `detect` in pieces of bounded size."""

    label: str = "receiver"
    """Its name in tables and plots."""
    needs: ClassVar[tuple[str, ...]] = ()
    """The fields of `GridGenie` that `detect` takes as keyword arguments. Empty if it is blind."""
    iterative: ClassVar[bool] = False
    """Whether `detect` takes the keyword arguments `prior` and `decoder`. Others ignore both."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "label" not in vars(cls):
            cls.label = cls.__name__

    def detect(self, y: Tensor, grid: Grid, *args: Any, **told: Any) -> GridDetection:
        """Detect finite frames. Subclasses define this, and callers use `forward`.

        Args:
            y: (N, B, T, F).
            grid: On y's device, with pilots (1, U, T, F) or (N, U, T, F) of y's type.
            told: What `needs` names, each with a leading axis N. If the class is `iterative`,
                also `prior` and `decoder` where the caller gave them. The decoder's frame indices
                count within y.
        """
        raise NotImplementedError(f"{type(self).__name__} must define detect(y, grid).")

    def forward(
        self,
        y: Tensor | np.ndarray,
        grid: Grid,
        genie: GridGenie | None = None,
        *,
        prior: Tensor | np.ndarray | None = None,
        decoder: Decoder | None = None,
    ) -> GridDetection:
        """Detect frames.

        Args:
            y: (..., B, T, F), complex, at any scale.
            grid: The frames' description.
            genie: The ground truth, for a baseline that `needs` some.
            prior: LLRs (..., U, T, F, Q) of what is known of the bits beforehand.
            decoder: A channel decoder to exchange LLRs with.
        """
        y, grid = _check_frames(y, grid)
        batch, frames = y.shape[:-3], y.reshape(-1, *y.shape[-3:])
        told = self._check_genie(genie, y, grid)
        if self.iterative and prior is not None:
            told["prior"] = _check_prior(prior, y, grid)
        valid = _finite_frames(frames, batch)
        whole = y.is_meta or bool(valid.all())
        order = torch.arange(len(frames), device=y.device) if whole else valid.nonzero()[:, 0]
        if not len(order):
            # One silent frame shows which fields the result has. Its values are dropped below.
            frames, order, decoder = torch.zeros_like(frames[:1]), order.new_zeros(1), None

        samples = _CPU_PIECE_SAMPLES if y.is_cpu else _ACCELERATOR_PIECE_SAMPLES
        size = max(1, samples // y.shape[-3:].numel())
        fields: dict[str, Tensor] = {}
        for start in range(0, len(order), size):
            index = order[start : start + size]
            piece = slice(start, start + size) if whole else index
            given = {name: None if v is None else v[piece] for name, v in told.items()}
            if self.iterative and decoder is not None:
                given["decoder"] = _renumbered(decoder, index)
            found = self._checked(self.detect(frames[piece], grid.select(piece), **given), grid)
            for name, value in vars(found).items():
                if not isinstance(value, Tensor):
                    continue
                if whole and len(order) <= size:
                    fields[name] = value
                    continue
                if name not in fields:
                    fields[name] = value.new_zeros(len(valid), *value.shape[1:])
                if whole or valid.any():
                    fields[name][piece] = value
        fields["valid"] = valid
        return replace(found, **{k: v.reshape((*batch, *v.shape[1:])) for k, v in fields.items()})

    if TYPE_CHECKING:  # nn.Module's own __call__ takes and returns Any.
        __call__ = forward

    def detect_frames(self, frames: Any, **feedback: Any) -> GridDetection:
        """Detect simulated frames, handing over only what this receiver `needs`.

        Args:
            frames: What `GridLink.draw` returned.
            feedback: `prior` or `decoder`, as for `forward`.
        """
        told = {name: getattr(frames, name) for name in self.needs}
        return self(frames.y, frames.grid, GridGenie(**told) if told else None, **feedback)

    def _check_genie(self, genie: Any, y: Tensor, grid: Grid) -> dict[str, Any]:
        if not self.needs:
            if genie is not None:
                raise InputError(f"{self.label} is blind: call it with y and the grid alone.")
            return {}
        told = {name: getattr(genie, name, None) for name in self.needs}
        missing = [name for name, value in told.items() if value is None and name not in _OPTIONAL]
        if missing or not isinstance(genie, GridGenie):
            wanted = ", ".join(f"{name}=..." for name in missing or self.needs)
            raise InputError(f"{self.label} is a baseline: call it with genie=GridGenie({wanted}).")
        return {k: None if v is None else _per_frame_truth(k, v, y, grid) for k, v in told.items()}

    def _checked(self, found: Any, grid: Grid) -> GridDetection:
        mask = grid.bit_mask
        if not isinstance(found, GridDetection) or any(
            not isinstance(v, Tensor) or v.shape[1:] != mask.shape for v in (found.bits, found.llrs)
        ):
            raise InputError(
                f"{self.label}.detect must return a GridDetection with bits and llrs of shape "
                f"(N, {', '.join(map(str, mask.shape))})."
            )
        if (blank := grid.blank) is not None:
            mask = mask & ~blank
        bits = found.bits.to(torch.int8) * mask.view(torch.int8)
        return replace(found, bits=bits, llrs=torch.where(mask, found.llrs, 0))


def _check_frames(y: Any, grid: Any) -> tuple[Tensor, Grid]:
    """Return y as a tensor, and the grid beside it with pilots (1, U, T, F) or (N, U, T, F)."""
    if not isinstance(grid, Grid):
        raise InputError(
            f"This receiver needs a Grid(pilots, data, constellation), not {type(grid).__name__}."
        )
    y = as_tensor("y", y)
    if y.dtype not in (torch.complex64, torch.complex128):
        raise InputError(f"y must be complex64 or complex128, not {y.dtype}.")
    if y.ndim < 3 or y.shape[-2:] != (grid.symbols, grid.subcarriers):
        raise InputError(
            f"y of shape {tuple(y.shape)} does not fit the grid: it must be (..., antennas, "
            f"{grid.symbols} symbols, {grid.subcarriers} subcarriers)."
        )
    if y.numel() == 0:
        raise InputError(f"y of shape {tuple(y.shape)} holds no frame.")
    if y.shape[-3] > MAX_ANTENNAS:
        raise InputError(f"y has {y.shape[-3]} antennas, past the limit of {MAX_ANTENNAS}.")
    grid = grid.to(y.device, y.dtype)
    if grid.erased is not None:
        # With both at zero, an erased pilot drops out of any fit.
        y = y.masked_fill(grid.erased, 0)
        grid = grid.replaced(pilots=grid.pilots.masked_fill(grid.erased, 0))
    if grid.pilots.shape[:-3].numel() == 1:
        return y, grid.replaced(pilots=grid.pilots.reshape(1, *grid.data.shape))
    pilots = per_frame("The pilots", grid.pilots, y.shape[:-3], grid.data.shape)
    return y, grid.replaced(pilots=pilots)


def _check_prior(prior: Any, y: Tensor, grid: Grid) -> Tensor:
    prior = as_tensor("prior", prior)
    if not prior.is_floating_point() or (not prior.is_meta and prior.isnan().any()):
        raise InputError("prior must hold real LLRs, without NaN.")
    prior = prior.to(y.device, y.dtype.to_real())
    return per_frame("prior", prior, y.shape[:-3], grid.bit_mask.shape)


def _per_frame_truth(name: str, value: Any, y: Tensor, grid: Grid) -> Tensor:
    real = name in ("noise_variance", "distortion", "receiver_noise")
    value = as_tensor(name, value).to(y.device, y.dtype.to_real() if real else y.dtype)
    antennas, *elements = y.shape[-3:]
    tail = {
        "channel": (antennas, grid.streams, *elements),
        "noise_variance": (antennas,),
        "receiver_noise": (antennas, grid.symbols),
        "jammer_channel": (antennas, *value.shape[-3:-2], *elements),
        "aligned": (antennas, *elements),
    }.get(name, (grid.streams, *elements))
    return per_frame(name, value, y.shape[:-3], tail)


def _finite_frames(frames: Tensor, batch: torch.Size) -> Tensor:
    """Return which frames are free of NaN and Inf, and name the others."""
    # A sum carries any NaN or Inf along, at a fraction of the cost of testing each sample.
    valid = torch.view_as_real(frames.detach()).sum((1, 2, 3, 4)).isfinite()
    if valid.is_meta or valid.all():
        return valid
    if not batch:
        raise InputError("y holds NaN or Inf.")
    indices = [i[0] if len(i) == 1 else tuple(i) for i in (~valid).view(batch).nonzero().tolist()]
    listed = ", ".join(map(str, indices[:10])) + (", ..." if len(indices) > 10 else "")
    warnings.warn(
        f"NaN or Inf in {len(indices)} frame(s), at index {listed}. Their results are zeros, "
        "and `valid` is false there.",
        RuntimeWarning,
        stacklevel=5,
    )
    return valid


def _renumbered(decoder: Decoder, index: Tensor) -> Decoder:
    """Let a piece's frames reach the decoder under their indices in the whole batch."""
    return lambda llrs, frames: decoder(llrs, index[frames])
