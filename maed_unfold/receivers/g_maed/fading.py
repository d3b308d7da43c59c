"""A channel's Gaussian prior: coordinates in which it is white, and how the slot corrects it."""

from dataclasses import replace

import torch
from torch import Tensor

from maed_unfold.receivers.g_maed.state import Fading, Samples
from maed_unfold.receivers.linalg import covariance, diagonal, eigh, energy, power, scaled

# Every function of frequency keeps this share of the power, so that the prior has an inverse.
LEAST_SHARE = 1e-9
# MacKay's rule changes a power by at most these factors in a layer.
SHRINKS, GROWS = 0.03, 100.0
# Each delay lends its neighbours this share, from which a path that was missed can grow.
BLUR = 0.01


def unfitted(
    powers: Tensor, profile: Tensor, samples: Samples, *, learns_space: bool = False
) -> Fading:
    """Return channels of zero with the prior `powers` (N, S, K) and `profile` (..., D)."""
    (count, streams, orders), antennas = powers.shape, samples.y.shape[1]
    taps = samples.y.new_zeros(count, streams, orders, antennas, samples.basis.shape[2])
    space = torch.eye(antennas).to(taps).repeat(count, streams, 1, 1) if learns_space else None
    profile = (profile / profile.sum(-1, keepdim=True)).expand(count, streams, -1)
    modes = powers.new_zeros(count, streams, *samples.basis.shape[1:])
    response = taps.new_zeros(*taps.shape[:4], samples.y.shape[3])
    return Fading(taps, response, powers, profile, space, powers.sqrt().diag_embed(), modes)


def delay_prior(profile: Tensor, samples: Samples) -> Tensor:
    """Return the covariance (N, S, M, M) of a channel of unit power, in double precision."""
    paths = samples.paths[:, None]
    least = torch.full_like(diagonal(paths[..., : paths.shape[2]]), LEAST_SHARE).diag_embed()
    return scaled(paths, profile[:, :, None]) @ paths.mH + least


def response_of(taps: Tensor, samples: Samples) -> Tensor:
    """Sum taps (N, S, K, B, M) over their functions of frequency, to (N, S, K, B, F)."""
    return (taps.flatten(1, 3) @ samples.basis.mT).unflatten(1, taps.shape[1:4])


def stream_powers(fading: Fading, samples: Samples) -> Tensor:
    """Return the mean power (N, S) of channels on an antenna and an element."""
    return energy(fading.taps.flatten(2)) / (samples.y.shape[1] * samples.y.shape[3])


class Coordinates:
    """Writes taps as (R_time ⊗ R_space ⊗ R_delay) c, where the prior of c is white.

    Each root is turned so that its own factor of the likelihood's curvature is diagonal. The turns
    change no result, so they take no gradient.

    Args:
        fading: The channels.
        samples: Their segments.
        time_basis: (T, K).
        weights: (N, S, T, F), how much each element tells of each channel.
        spatial: (N, S, B, B), how that divides among the directions, with a trace of one.

    Attributes:
        white: (N, S, K, B, M), c.
        gain: Of that shape, about the diagonal of the curvature in c.
    """

    def __init__(
        self, fading: Fading, samples: Samples, time_basis: Tensor, weights: Tensor, spatial: Tensor
    ) -> None:
        self.fading, self.samples, basis = fading, samples, samples.basis[:, None]
        weights = weights.detach()
        by_time = (time_basis.T * weights.sum(3)[:, :, None]) @ time_basis
        by_delay = scaled(basis.mH, weights.sum(2)[:, :, None]) @ basis
        time, self._untime, _ = _turned(fading.powers.double().sqrt().diag_embed(), by_time)
        self._delay, self._undelay, _ = _turned(
            _root(delay_prior(fading.profile, samples)), by_delay
        )
        own = None if fading.space is None else _root(fading.space.to(torch.complex128))
        self._space, self._unspace, spread = _turned(own, spatial)
        self._time, self._untime = time.to(basis.dtype), self._untime.to(basis.dtype)
        self._functions = basis @ self._delay
        self._adjoints = [
            each.detach().conj().resolve_conj()
            for each in (self._time, self._space, self._functions)
        ]

        self.white = _times(self._untime, self._unspace, fading.taps, self._undelay)
        self.modes = time.detach(), power(self._functions.detach())
        gain = (time_basis @ self.modes[0]).square().mT @ weights @ self.modes[1]
        self.gain = gain[:, :, :, None] * spread[:, :, None, :, None]

    def response(self, white: Tensor) -> Tensor:
        """Turn c into a response (N, S, K, B, F)."""
        return _times(self._time, self._space, white, self._functions)

    def adjoint(self, response: Tensor) -> Tensor:
        """The adjoint of `response`."""
        time, space, functions = self._adjoints
        if torch.is_grad_enabled():
            time, space, functions = self._time.conj(), self._space.conj(), self._functions.conj()
        white = (response.flatten(2, 3) @ functions).unflatten(2, response.shape[2:4])
        return _times(time.mT, space.mT, white, None)

    def moved(self, step: Tensor) -> Fading:
        """Return the channels after a step in c, with a prior that MacKay's rule has scaled (9).

        Each part's power is multiplied by the energy found in it, over the energy expected.
        """
        fading, white, expected = self.fading, self.white + step, self.gain / (1 + self.gain)
        taps = fading.taps + _times(self._time, self._space, step, self._delay)
        overall = (energy(white.flatten(2)) + 0.1) / (expected.flatten(2).sum(2) + 0.1)

        ratio = _ratio(self._untime, white.flatten(3), expected.sum((3, 4)), 1e-3)
        powers = fading.powers * ratio.clamp(SHRINKS, GROWS)

        paths = self._undelay @ self.samples.paths[:, None].to(white.dtype)
        ratio = _ratio(paths, white.flatten(2, 3).mT, expected.sum((2, 3)), 1e-9)
        least = SHRINKS * overall.clamp_max(1)[..., None]
        profile = fading.profile * ratio.clamp_max(GROWS).maximum(least)
        # Both ratios hold the overall one, which must count once.
        powers = powers * profile.sum(2, keepdim=True) / overall.clamp(SHRINKS, GROWS)[..., None]
        powers = powers.maximum(1e-12 * powers.detach().amax(2, keepdim=True)).clamp_min(1e-20)
        profile = profile + BLUR * (profile.roll(1, 2) + profile.roll(-1, 2))
        profile = profile / profile.sum(2, keepdim=True)

        space = None
        if fading.space is not None:
            identity = torch.eye(white.shape[3]).to(white)
            found = covariance(white.transpose(2, 3).flatten(3)) / overall[..., None, None]
            root = scaled(self._space, (expected.sum((2, 4)) + 1).rsqrt()[:, :, None])
            space = root @ (found + identity) @ root.mH
            space = space / diagonal(space).mean(2)[..., None, None] + 1e-5 * identity
        return Fading(taps, response_of(taps, self.samples), powers, profile, space, *self.modes)


def with_orders(fading: Fading, matrices: Tensor) -> Fading:
    """Multiply the first streams' orders in time by matrices (N, U, K, K)."""

    def changed(x: Tensor) -> Tensor:
        first, others = x.tensor_split([matrices.shape[1]], 1)
        return torch.cat([(matrices @ first.flatten(3)).view(first.shape), others], 1)

    return replace(fading, taps=changed(fading.taps), response=changed(fading.response))


def _root(prior: Tensor) -> Tensor:
    return torch.linalg.cholesky_ex(prior).L


def _turned(root: Tensor | None, gram: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return R = root Q, its inverse, and the diagonal Rᴴ gram R, in the precision of `gram`."""
    if root is None:
        gains, turn = eigh(gram)
        return turn, turn.mH, gains.clamp_min(0)
    with torch.no_grad():
        gains, turn = eigh(root.mH @ gram.to(root.dtype) @ root)
    inverse = torch.linalg.solve_triangular(root, turn.mH, upper=False, left=False)
    return (root @ turn).to(gram.dtype), inverse.to(gram.dtype), gains.to(gram.real).clamp_min(0)


def _times(time: Tensor, space: Tensor, x: Tensor, delay: Tensor | None) -> Tensor:
    """Multiply x (N, S, K, B, M) by one matrix along each of its last three axes."""
    x = space[:, :, None] @ (time @ x.flatten(3)).view(x.shape)
    return x if delay is None else (x.flatten(2, 3) @ delay.mT).unflatten(2, x.shape[2:4])


def _ratio(atoms: Tensor, white: Tensor, expected: Tensor, least: float) -> Tensor:
    """Return the energy of `white` (N, S, I, ·) along `atoms` (N, S, I, A), over its mean.

    Where under `least` is expected, nothing is learned.
    """
    atoms = scaled(atoms, energy(atoms.detach().mT).rsqrt()[:, :, None])
    due = (expected[:, :, None] @ power(atoms))[:, :, 0]
    return (energy(atoms.mH @ white) + 1e-3 * due + least) / (due + least)
