"""The base class of every receiver, and its two forms: for flat blocks and for OFDM grids.

N counts blocks or frames, B antennas, U users or streams, and Q bits. A block has K slots, the
first T of them pilots. A frame has T symbols of F subcarriers.
"""

import copy
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from maed_unfold.errors import InputError
from maed_unfold.kernels.dispatch import runs_compiled
from maed_unfold.phy.constellation import Constellation
from maed_unfold.phy.grid import Grid
from maed_unfold.receivers.detection import Detection, GridDetection, placed
from maed_unfold.receivers.genie import Genie, GridGenie, SimulatedBlocks
from maed_unfold.receivers.inputs import BlockInput, FrameInput, check_genie, finite_frames

Decoder = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""Maps extrinsic LLRs (n, U, T, F, Q) and their frames' indices (n,) in the flattened batch to
the decoder's extrinsic LLRs, and to whether each frame (n,) has passed all its checks."""

# A CPU is fastest on pieces that stay in its cache; an accelerator wants as much as it can get.
# Grids take half as many samples, since their receivers keep more for each.
_CPU_PIECE_SAMPLES = 2**19
_ACCELERATOR_PIECE_SAMPLES = 2**24


class BaseReceiver(nn.Module):
    """Checks its input, and hands the finite blocks or frames to `detect` in bounded pieces."""

    label: str = "receiver"
    """Its name in tables and plots."""
    needs: ClassVar[tuple[str, ...]] = ()
    """The fields of `Genie` or `GridGenie` that `detect` takes by keyword. Empty if it is blind."""
    iterative: ClassVar[bool] = False
    """Whether a grid receiver takes a `prior` and a `decoder`. Others ignore both."""
    on_grids: bool = False
    """Whether it takes OFDM grids. If not, it takes flat blocks of one `constellation`."""
    revision: ClassVar[int] = 1
    """Raise it when the class's weights change their meaning, and override `migrate`."""
    constellation: Constellation
    detect: Callable[..., Any]

    # A tensor from inference mode that a receiver kept would break its training later.
    _keeps_no_tensors: bool = False
    # While `trace` runs, where the layers leave their results.
    _traced: list[Any] | None = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "label" not in vars(cls):
            cls.label = cls.__name__
        cls._keeps_no_tensors = vars(cls).get("_keeps_no_tensors", False)

    def forward(self, *arguments: Any, **named: Any) -> Any:
        """Detect blocks as a `Receiver` does, or frames as a `GridReceiver` does.

        Args:
            *arguments: `y`, and the pilots or the grid.
            **named: What else those two take.
        """
        form: Any = GridReceiver if self.on_grids else Receiver
        return form.forward(self, *arguments, **named)

    def trace(self, *arguments: Any, **named: Any) -> list[Any]:
        """Return each layer's result. The last is what a call returns, restarts included.

        A frame that stopped early repeats its result. A receiver that is not `Unfolded` has one.

        Args:
            *arguments: As for a call: `y`, and the pilots or the grid.
            **named: As for a call.
        """
        return self._trace(lambda: self(*arguments, **named))

    def detect_batch(self, batch: Any, **feedback: Any) -> Any:
        """Detect what any link's `draw` returned, handing over only what this receiver `needs`."""
        if hasattr(batch, "grid") != self.on_grids:
            kinds = ("OFDM frames", "flat blocks")[:: 1 if self.on_grids else -1]
            raise InputError(f"{self.label} takes {kinds[0]}, and this link draws {kinds[1]}.")
        if self.on_grids:
            return self.detect_frames(batch, **feedback)
        if batch.bits.shape[-1] != self.constellation.bits_per_symbol:
            name = self.constellation.name
            raise InputError(f"{self.label} is for {name}, and the link has another constellation.")
        return self.detect_blocks(batch)

    def trace_batch(self, batch: Any, **feedback: Any) -> list[Any]:
        """Return each layer's result for what any link's `draw` returned."""
        return self._trace(lambda: self.detect_batch(batch, **feedback))

    def detect_blocks(self, blocks: SimulatedBlocks) -> Detection:
        """Detect simulated `Blocks`, handing over only what this receiver `needs`.

        Args:
            blocks: What `Link.draw` returns.
        """
        return self(blocks.y, blocks.pilots, Genie.from_blocks(blocks, self.needs))

    def detect_frames(self, frames: Any, **feedback: Any) -> GridDetection:
        """Detect simulated frames, handing over only what this receiver `needs`.

        Args:
            frames: What `GridLink.draw` returned.
            feedback: `prior` or `decoder`, as for a call.
        """
        told = {name: getattr(frames, name) for name in self.needs}
        return self(frames.y, frames.grid, GridGenie(**told) if told else None, **feedback)

    def schedules(self, antennas: int) -> dict[str, Tensor]:
        """Return each learned quantity against the layer, for display.

        Args:
            antennas: B, for quantities that scale with it.
        """
        return {}

    def migrate(self, weights: dict[str, Tensor], revision: int) -> dict[str, Tensor]:
        """Return stored weights in this revision's form.

        Args:
            weights: A checkpoint's.
            revision: The earlier one that wrote them.
        """
        return weights

    def _trace(self, call: Callable[[], Any]) -> list[Any]:
        """Go through the ordinary call, so that whatever a subclass overrides has its effect."""
        self._traced = []
        try:
            last = call()
            return [*self._traced[:-1], last]
        finally:
            self._traced = None

    def _infers(self, *inputs: Tensor) -> bool:
        """Say whether inference mode may spare autograd's bookkeeping."""
        return self._keeps_no_tensors and runs_compiled(*inputs, *self.parameters())

    def _detect_pieces(
        self, given: BlockInput | FrameInput, told: dict[str, Any], decoder: Decoder | None = None
    ) -> Any:
        y, count = given.y, len(given.y)
        valid, finite = finite_frames(given)
        order = torch.arange(count, device=y.device) if finite is None else finite
        if none_finite := not len(order):
            # One silent frame shows which fields the result has. None of its values is kept.
            y, order, decoder = torch.zeros_like(y[:1]), order.new_zeros(1), None
            told = {
                k: v.nan_to_num(0, 0, 0) if isinstance(v, Tensor) else v for k, v in told.items()
            }
        samples = _CPU_PIECE_SAMPLES if y.is_cpu else _ACCELERATOR_PIECE_SAMPLES
        size = max(1, samples // (1 + self.on_grids) // y.shape[1:].numel())

        wholes: dict[int, Any] = {}
        for start in range(0, len(order), size):
            index = order[start : start + size]
            piece = slice(start, start + size) if finite is None else index
            extra = {k: v[piece] if isinstance(v, Tensor) else v for k, v in told.items()}
            if decoder is not None:
                extra["decoder"] = _renumbered(decoder, index)
            frames, description = y[piece], given.description(piece)
            pilots = description.pilots if isinstance(description, Grid) else description
            # Copying makes tensors from inference mode ordinary, and flat results contiguous.
            infers = self._infers(y, pilots)
            copies = infers or len(frames) < count or not self.on_grids
            with torch.inference_mode() if infers else nullcontext():
                last = self.detect(frames, description, **extra)
            for layer, found in enumerate([*(self._traced or [])[:-1], last]):
                found = given.checked(found, len(frames), self.label)
                if none_finite:
                    found = _with_fields(found, torch.zeros_like)
                wholes[layer] = placed(wholes.get(layer), found, piece, count) if copies else found

        results = [
            _with_fields(
                replace(whole, valid=valid), lambda v: v.reshape((*given.batch, *v.shape[1:]))
            )
            for whole in wholes.values()
        ]
        if self._traced is not None:
            self._traced = results
        return results[-1]


class Receiver(BaseReceiver):
    """A receiver of flat blocks. One of your own subclasses this and defines `detect`.

    Sizes are B antennas, U users, T pilot slots, D data slots and K = T + D slots.

    Args:
        constellation: The users' constellation, or its name.
    """

    def __init__(self, constellation: str | Constellation) -> None:
        super().__init__()
        self.constellation = Constellation(constellation)

    def detect(self, y: Tensor, pilots: Tensor, *args: Any, **told: Any) -> Detection:
        """Detect a piece of checked, finite blocks.

        Args:
            y: (N, B, K), pilot slots first.
            pilots: (1, U, T) or (N, U, T), on the device and in the dtype of `y`.
            *args: Unused.
            **told: The fields of `Genie` that `needs` names, with a leading axis of N blocks.
        """
        raise NotImplementedError(f"{type(self).__name__} must define detect(y, pilots).")

    def forward(
        self, y: Tensor | np.ndarray, pilots: Tensor | np.ndarray, genie: Genie | None = None
    ) -> Detection:
        """Detect any number of blocks.

        Args:
            y: (..., B, K), pilot slots first, in complex64 or complex128 and at any scale.
            pilots: (U, T) or (..., U, T), linearly independent rows in the scale of the data.
            genie: The truth that a baseline `needs`. A blind receiver refuses it.

        Returns:
            The results, with the leading axes of `y` and on its device.

        Raises:
            InputError: If a shape or dtype is wrong, or the pilots are rank-deficient.
        """
        given = BlockInput(y, pilots, self.constellation.bits_per_symbol)
        return self._detect_pieces(given, check_genie(given, genie, self.needs, self.label))

    if TYPE_CHECKING:  # nn.Module's own __call__ takes and returns Any.
        __call__ = forward


class GridReceiver(BaseReceiver):
    """A receiver of OFDM grids. One of your own subclasses this and defines `detect`."""

    on_grids = True

    def detect(self, y: Tensor, grid: Grid, *args: Any, **told: Any) -> GridDetection:
        """Detect a piece of checked, finite frames.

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
        """Detect any number of frames.

        Args:
            y: (..., B, T, F), complex, at any scale.
            grid: The frames' description.
            genie: The ground truth, for a baseline that `needs` some.
            prior: LLRs (..., U, T, F, Q) of what is known of the bits beforehand.
            decoder: A channel decoder to exchange LLRs with.
        """
        given = FrameInput(y, grid)
        told = check_genie(given, genie, self.needs, self.label)
        if self.iterative and prior is not None:
            told["prior"] = given.prior(prior)
        return self._detect_pieces(given, told, decoder if self.iterative else None)

    if TYPE_CHECKING:
        __call__ = forward


def uncompiled(thing: Any) -> Any:
    """Return the receiver that `torch.compile` wrapped, and all else as it is.

    The wrapper hides the class and renames the weights. In its place comes a receiver that shares
    the wrapped one's weights and hooks, and is compiled as by `nn.Module.compile`.
    """
    inner = getattr(thing, "_orig_mod", None)
    if not isinstance(inner, BaseReceiver):
        return thing
    twin = copy.copy(inner)
    twin._compiled_call_impl = thing.dynamo_ctx(twin._call_impl)
    return twin


def as_receiver(thing: Any, name: str = "The receiver") -> BaseReceiver:
    """Return a receiver, compiled or not, and refuse all else."""
    thing = uncompiled(thing)
    if not isinstance(thing, BaseReceiver):
        raise InputError(
            f"{name} must be a maed_unfold.Receiver, GridReceiver or Unfolded, "
            f"not {type(thing).__name__}."
        )
    return thing


def _with_fields(found: Any, change: Callable[[Tensor], Tensor]) -> Any:
    return replace(found, **{k: change(v) for k, v in vars(found).items() if isinstance(v, Tensor)})


def _renumbered(decoder: Decoder, index: Tensor) -> Decoder:
    """Let a piece's frames reach the decoder under their indices in the whole batch."""
    return lambda llrs, frames: decoder(llrs, index[frames])
