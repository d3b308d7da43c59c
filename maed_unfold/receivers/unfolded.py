"""Deep unfolding: the one loop that runs a receiver's layers, on flat blocks or on grids."""

import math
import os
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from maed_unfold.errors import InputError, check_count
from maed_unfold.limits import MAX_LAYERS
from maed_unfold.phy.constellation import Constellation
from maed_unfold.receivers.base import BaseReceiver, Decoder, as_receiver
from maed_unfold.receivers.detection import placed
from maed_unfold.receivers.inputs import has_values
from maed_unfold.receivers.restoring import stored_weights
from maed_unfold.receivers.states import map_state, select

StepHook = Callable[[Any, int], Any]


class Unfolded(BaseReceiver):
    """An iteration with a fixed number of layers, each with weights of its own.

    A subclass defines `start`, `step` and `read`, and declares its weights with `add_weight`.
    A state is any nest of named tuples, dataclasses and dicts, whose tensors have a leading axis
    of N blocks or frames, or of 1 if all share them.

    Args:
        constellation: The users' constellation, for flat blocks. None makes a receiver of grids,
            which name their own.
        layers: The number of layers.
    """

    def __init__(self, constellation: str | Constellation | None = None, layers: int = 10) -> None:
        nn.Module.__init__(self)
        self.layers = check_count("layers", layers, 1, MAX_LAYERS)
        if constellation is None:
            self.on_grids = True
        else:
            self.constellation = Constellation(constellation)
        self._layer_weights: dict[str, str] = {}  # each one's name, and its parameter's
        self._step_hooks: OrderedDict[int, StepHook] = OrderedDict()

    def start(self, y: Tensor, pilots_or_grid: Any, /) -> Any:
        """Return the first state. A baseline also gets what it `needs`, by keyword.

        Args:
            y: Checked and finite: blocks (N, B, K), or frames (N, B, T, F).
            pilots_or_grid: The pilots, (1, U, T) or (N, U, T), or the `Grid`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define start(y, pilots_or_grid).")

    def step(self, state: Any, w: Any, layer: int, /) -> Any:
        """Return the next state, and leave the last one unchanged.

        An `iterative` class also gets the keyword `prior`: None, or the LLRs (N, U, T, F, Q) that
        the caller gave, plus the decoder's latest extrinsic ones.

        Args:
            state: From `start`, or from the layer before.
            w: This layer's weights, each as an attribute.
            layer: Its index, from 0.
        """
        raise NotImplementedError(f"{type(self).__name__} must define step(state, w, layer).")

    def read(self, state: Any, /) -> Any:
        """Return the `Detection` or `GridDetection` that a state gives.

        Args:
            state: From any layer.
        """
        raise NotImplementedError(f"{type(self).__name__} must define read(state).")

    def read_llrs(self, state: Any, /) -> Tensor:
        """Return the LLRs alone, for the decoder. Override it where that is cheaper than `read`."""
        return self.read(state).llrs

    def finished(self, state: Any, layer: int, /) -> Tensor | None:
        """Mark (N,) the frames that no further layer will help. Training runs all layers anyway."""
        return None

    def decodable(self, state: Any, layer: int, /) -> Tensor | None:
        """Mark (N,) the frames worth decoding, or return None for all. One that ends always is."""
        return None

    def refine(self, state: Any, weights: list[Any], /) -> Any:
        """Return a better state for frames that end, such as by restarts through `run_step`."""
        return state

    def add_weight(
        self,
        name: str,
        start: float | tuple[float, float] | Tensor,
        *,
        positive: bool = False,
        tied: bool = False,
    ) -> None:
        """Declare a learned weight, which `step` finds as `w.name`, or replace a parent's.

        Args:
            name: Its name, and that of its parameter.
            start: Its untrained value in each layer: a number, or a tensor of any shape. A pair
                runs from the first layer's value to the last's.
            positive: Whether to keep it positive, by learning its logarithm `log_name`.
            tied: Whether all layers share one value.
        """
        key, count = f"log_{name}" if positive else name, 1 if tied else self.layers
        if hasattr(self, key) and key not in self._parameters:
            raise InputError(f"{self.label} already has an attribute '{key}'. Rename the weight.")
        if positive and not (torch.as_tensor(start) > 0).all():
            raise InputError(f"The weight '{name}' is to stay positive, so it must start above 0.")
        if isinstance(start, Tensor):
            start = start.detach().to(torch.result_type(start, 1.0))
            values = (start.log() if positive else start).expand(count, *start.shape).clone()
        else:
            ends = start if isinstance(start, tuple | list) else (start, start)
            first, last = map(math.log, ends) if positive else ends
            values = torch.linspace(first, last, count)
        if self._layer_weights.get(name, key) != key:
            delattr(self, self._layer_weights[name])
        self._layer_weights[name] = key
        self.register_parameter(key, nn.Parameter(values))

    def schedules(self, antennas: int) -> dict[str, Tensor]:
        """Return each weight against the layer, as the steps get it.

        Args:
            antennas: B, for a subclass whose weights scale with it.
        """
        found = {}
        for name, key in self._layer_weights.items():
            values = getattr(self, key) if key == name else getattr(self, key).exp()
            found[name] = values.expand(self.layers, *values.shape[1:])
        return found

    def register_step_hook(self, hook: StepHook) -> RemovableHandle:
        """Call `hook(state, layer)` after each step, until the handle's `remove` is called.

        Args:
            hook: Returns a state to go on from, or None if it only watches.
        """
        handle = RemovableHandle(self._step_hooks)
        self._step_hooks[handle.id] = hook
        return handle

    def warm_start(self, source: BaseReceiver | str | os.PathLike[str]) -> Self:
        """Take over the weights of the same names from a parent class, or from another depth.

        Weights that the source lacks stay as they are. The last layer takes the source's last,
        since it makes the LLRs, and the others are interpolated along the depth.

        Args:
            source: A receiver, a checkpoint's path, or a shipped name.
        """
        if isinstance(source, str | os.PathLike):
            theirs = stored_weights(source, self)
        else:
            theirs = as_receiver(source, "The source").state_dict()
        ours = self.state_dict()
        taken = {key: theirs[key] for key in ours if key in theirs}
        if not taken:
            raise InputError(f"None of the source's weights has the name of one of {self.label}'s.")
        for key, values in taken.items():
            if key in self._layer_weights.values() and values.ndim:
                taken[key] = values = _at_depth(values, len(ours[key]))
            if values.shape != ours[key].shape:
                raise InputError(
                    f"The source's weight '{key}' has the shape {tuple(theirs[key].shape)}, "
                    f"which does not fit {tuple(ours[key].shape)}."
                )
        self.load_state_dict(taken, strict=False)
        return self

    def detect(
        self,
        y: Tensor,
        pilots: Any,
        prior: Tensor | None = None,
        decoder: Decoder | None = None,
        **told: Any,
    ) -> Any:
        return self.unfold(self.start(y, pilots, **told), y, prior, decoder)

    def run_step(self, state: Any, w: Any, layer: int, **prior: Tensor | None) -> Any:
        """Run one step and its hooks."""
        state = self.step(state, w, layer, **prior)
        if state is None:
            raise InputError(f"{self.label}.step must return the new state.")
        for hook in self._step_hooks.values():
            changed = hook(state, layer)
            state = state if changed is None else changed
        return state

    def unfold(
        self, state: Any, y: Tensor, given: Tensor | None = None, decoder: Decoder | None = None
    ) -> Any:
        """Run all layers from the first state of `y`, and drop each frame as it ends."""
        weights, total, last = self._weights_by_layer(y), len(y), self.layers - 1
        learning = self.training and torch.is_grad_enabled()
        learning = learning and any(weight.requires_grad for weight in self.parameters())
        asks = has_values(y) and (decoder is not None or not learning)
        frames, prior, whole, traced = torch.arange(total, device=y.device), given, None, []

        for layer, w in enumerate(weights):
            state = self.run_step(state, w, layer, **({"prior": prior} if self.iterative else {}))
            count = len(frames)
            ends, worth = [layer == last] * count, [True] * count
            if asks and layer < last:
                ends, worth = self._verdicts(state, layer, count, decoder is not None)
            if decoder is not None:
                wanted = [a or b for a, b in zip(ends, worth, strict=True)]
                prior, passed = self._decode(state, decoder, frames, wanted, given, prior)
                ends = [a or b for a, b in zip(ends, passed, strict=True)]

            if any(ends):
                ended, known, index = _chosen((state, given, frames), ends, y.device)
                found = self._result(self.refine(ended, weights), known)
                whole = found if len(index) == total else placed(whole, found, index, total)
                if all(ends):
                    break
                going_on = [not end for end in ends]
                state, given, prior, frames = _chosen(
                    (state, given, prior, frames), going_on, y.device
                )
            if self._traced is not None:
                found = self._result(state, given)
                if whole is not None:
                    ended = map_state(lambda v: v.clone() if isinstance(v, Tensor) else v, whole)
                    found = placed(ended, found, frames, total)
                traced.append(found)
        if self._traced is not None:
            self._traced = traced + [whole] * (self.layers - len(traced))
        return whole

    def _weights_by_layer(self, y: Tensor) -> list[SimpleNamespace]:
        rows = {
            name: values.to(y.device, y.dtype if values.is_complex() else y.real.dtype).unbind()
            for name, values in self.schedules(y.shape[1]).items()
            if values.shape[:1] == (self.layers,)
        }
        return [SimpleNamespace(**{k: v[t] for k, v in rows.items()}) for t in range(self.layers)]

    def _verdicts(self, state: Any, layer: int, count: int, decodes: bool) -> list[list[bool]]:
        """Return which frames end and which are worth decoding, in one wait for the device."""
        marks = self.finished(state, layer), self.decodable(state, layer) if decodes else None
        said = [mark.expand(count) for mark in marks if mark is not None]
        rows = iter(torch.stack(said).tolist() if said else ())
        return [
            [default] * count if mark is None else next(rows)
            for mark, default in zip(marks, (False, True), strict=True)
        ]

    def _decode(
        self,
        state: Any,
        decoder: Decoder,
        frames: Tensor,
        wanted: list[bool],
        given: Tensor | None,
        prior: Tensor | None,
    ) -> tuple[Tensor | None, list[bool]]:
        """Decode the wanted frames. Return the new prior of all frames, and which have passed."""
        if not any(wanted):
            return prior, wanted
        llrs, rows = self.read_llrs(state), torch.arange(len(frames), device=frames.device)
        part, known, frames, rows = _chosen((llrs, given, frames, rows), wanted, frames.device)
        extrinsic, passed = decoder(part if known is None else part + known, frames)
        news = extrinsic if known is None else extrinsic + known
        if not all(wanted):
            news = (torch.zeros_like(llrs) if prior is None else prior).index_copy(0, rows, news)
        verdicts = iter(passed.tolist())
        return news, [want and next(verdicts) for want in wanted]

    def _result(self, state: Any, given: Tensor | None) -> Any:
        """The LLRs stay extrinsic, but the bits take the caller's prior into account."""
        found = self.read(state)
        if given is None:
            return found
        return replace(found, bits=(found.llrs + given > 0).to(torch.int8))

    def _infers(self, *inputs: Tensor) -> bool:
        return not self._step_hooks and super()._infers(*inputs)  # a hook may keep tensors


def _chosen(state: Any, marks: list[bool], device: torch.device) -> Any:
    if all(marks):
        return state
    index = torch.tensor([i for i, mark in enumerate(marks) if mark])
    return select(state, index.to(device, non_blocking=True), len(marks))


def _at_depth(values: Tensor, layers: int) -> Tensor:
    if layers == len(values):
        return values
    if layers == 1 or len(values) == 1:  # to or from a tied weight
        return values.mean(0, keepdim=True).expand(layers, *values.shape[1:])
    position = torch.linspace(0, len(values) - 2, layers - 1, device=values.device)
    below, share = position.long(), position.frac().view(-1, *[1] * (values.ndim - 1))
    return torch.cat([values[below] + share * (values[below + 1] - values[below]), values[-1:]])
