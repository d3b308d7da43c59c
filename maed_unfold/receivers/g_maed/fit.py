"""The one step: all channels move together, by Gauss-Newton on the objective (7), (8)."""

from dataclasses import replace

import torch
from torch import Tensor

from maed_unfold.kernels.conjugate_gradients import conjugate_gradients
from maed_unfold.kernels.elementwise_mimo import correlated, received
from maed_unfold.receivers.g_maed.covariance import Covariance, mixed
from maed_unfold.receivers.g_maed.fading import Coordinates
from maed_unfold.receivers.g_maed.layout import tile_sum
from maed_unfold.receivers.g_maed.state import Belief, Fading
from maed_unfold.receivers.linalg import diagonal, energy, power, scaled


def fitted(
    model: Covariance,
    steps: int,
    negligible: Tensor | float,
    blind: Tensor | float = 0.0,
    length: Tensor | float = 1.0,
) -> tuple[Belief, Tensor]:
    """Return the belief with new channels and priors, and what its prior's cost has risen by.

    Args:
        model: The covariance of the belief to start from.
        steps: The most steps of conjugate gradients.
        negligible: The gain, in nats, under which they end.
        blind: β, the weight of what the users' unknown symbols tell of their channels.
        length: Multiplies the step.
    """
    belief = model.belief
    problem = _Problem(model, blind)
    white = problem.joined([each.white for each in problem.parts])
    gain = problem.joined([each.gain for each in problem.parts])
    gradient = problem.gradient() - white
    step = conjugate_gradients(problem.curvature, gradient, 1 / (1 + gain), steps, negligible)
    step = scaled(step, (length * belief.stride)[:, None, None, None])

    moved = [
        part.moved(each) for part, each in zip(problem.parts, problem.apart(step), strict=True)
    ]
    unknowns = (gain / (1 + gain)).flatten(1).sum(1)
    belief = replace(
        belief,
        streams=moved[0],
        transient=moved[-1] if belief.transient else None,
        kept=(1 - unknowns / model.free.flatten(1).sum(1).clamp_min(1)).clamp_min(0.2),
    )
    return belief, (energy((white + step).flatten(1)) - energy(white.flatten(1))).detach()


class _Problem:
    """The linear map from all channels' white coordinates (N, rows, B, M) to the samples."""

    def __init__(self, model: Covariance, blind: Tensor | float) -> None:
        belief, samples = model.belief, model.belief.samples
        self.model, self.blind, self.users = model, blind, belief.users
        users, self.waveforms = model.found[:, : self.users], model.found[:, self.users :]
        self.symbols = torch.cat([model.mean + blind * users, self.waveforms], 1)

        whitener = model.whitener.to(samples.y.dtype)
        whitener = whitener if whitener.ndim > 2 else whitener.diag_embed()[:, None]
        self.spatial = whitener.mH @ model.expected(samples.tiles) @ whitener
        self.free = tile_sum(model.free, samples.tiles).clamp_min(1e-9)
        self.parts = [self._coordinates(belief.streams, model.time_basis, power(self.symbols))]
        if belief.transient is not None:
            present = samples.used * belief.asynchronous[:, None, None, None]
            self.carrier = present * samples.centring[:, None, None]
            symbols = torch.eye(len(samples.times)).to(samples.times)
            self.parts.append(self._coordinates(belief.transient, symbols, present))

    def _coordinates(self, fading: Fading, time_basis: Tensor, powers: Tensor) -> Coordinates:
        samples = self.model.belief.samples
        with torch.no_grad():
            weights = powers * self.model.free
            shares = (tile_sum(weights, samples.tiles) / self.free).to(self.spatial.dtype)
            spatial = (shares @ self.spatial.flatten(2)).unflatten(2, self.spatial.shape[2:])
            spatial = spatial / diagonal(spatial).abs().sum(2).clamp_min(1e-30)[..., None, None]
            scale = (diagonal(self.spatial).abs().sum(2)[:, None] / self.free)[:, :, None, :, None]
            weights = (weights.unflatten(3, (samples.tiles, -1)) * scale).flatten(3)
        return Coordinates(fading, samples, time_basis, weights, spatial)

    def joined(self, parts: list[Tensor]) -> Tensor:
        return torch.cat([each.flatten(1, 2) for each in parts], 1)

    def apart(self, rows: Tensor) -> list[Tensor]:
        shapes = [each.white.shape[1:3] for each in self.parts]
        parts = rows.split([shape.numel() for shape in shapes], 1)
        return [each.unflatten(1, shape) for each, shape in zip(parts, shapes, strict=True)]

    def gradient(self) -> Tensor:
        """Return Σ ψ (C⁻¹ e x̂* − S M ρ), the likelihood's part of (7).

        The jammer's mean is taken out of e first, so that its rounding does not pass for a signal.
        """
        model, users = self.model, self.users
        weighed, weights = model.weighed, self.blind * torch.ones_like(model.gain[:, :users])
        if self.waveforms.shape[1]:
            jamming = received(model.response[:, users:], model.time_basis, self.waveforms)
            weighed = model.solve(model.residual - jamming)[1]
            own = power(model.found) * model.missed / (model.gain * model.variance)
            weights = torch.cat([weights, own[:, users:]], 1)
        plain = not self.waveforms.shape[1] and isinstance(self.blind, float) and not self.blind
        return self._adjoint(weighed, None if plain else model.filters(weights))

    def curvature(self, step: Tensor) -> Tensor:
        """Multiply by the Gauss-Newton matrix of (8)."""
        model = self.model
        responses = [
            mixed(model.whitener, part.response(each))
            for part, each in zip(self.parts, self.apart(step), strict=True)
        ]
        change = received(responses[0], model.time_basis, self.symbols)
        if len(responses) > 1:
            change = change + responses[1][:, 0].transpose(1, 2) * self.carrier
        return self._adjoint(model.solve(change)[1]) + step

    def _adjoint(self, weighed: Tensor, less: Tensor | None = None) -> Tensor:
        response = correlated(self.symbols, self.model.time_basis, weighed)
        responses = [response if less is None else response - less]
        if len(self.parts) > 1:
            responses.append((weighed * self.carrier.conj()).transpose(1, 2)[:, None])
        responses = [mixed(self.model.whitener, each, adjoint=True) for each in responses]
        return self.joined(list(map(Coordinates.adjoint, self.parts, responses)))
