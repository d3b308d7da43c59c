"""Each equation of docs/g_maed.md against its plain formula, on dense matrices."""

import math
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

import maed_unfold as mu
from maed_unfold.kernels.elementwise_mimo import channels
from maed_unfold.receivers.g_maed import fading, fit, jammer, noise, offsets, symbols
from maed_unfold.receivers.g_maed.covariance import Covariance, transient_of
from maed_unfold.receivers.g_maed.layout import TOLERANCE
from maed_unfold.receivers.g_maed.state import rotation

CLOSE = {"rtol": 2e-3, "atol": 2e-3}  # the kernels load each diagonal by 1e-6


def state_after(layers, kind="barrage", snr_db=8, subcarriers=12, **flaws):
    jammer = mu.make_grid_jammer(kind, power_db=10, asynchronous=True)
    grid = mu.make_grid("dmrs", 2, "qpsk", subcarriers=subcarriers)
    link = mu.GridLink(grid, 4, jammer=jammer, flaws=mu.Flaws(**flaws))
    frames, states = link.draw(1, snr_db, seed=1, dtype=torch.complex128), []
    receiver = mu.GMAED(layers).requires_grad_(False)
    receiver.register_step_hook(lambda state, _: states.append(state))
    receiver.detect_frames(frames)
    return states[-1], frames


@pytest.fixture(scope="module")
def belief():
    found = state_after(2)[0].belief
    assert found.jammers.item() == 1 and found.asynchronous.item()
    powers = found.noise.powers + torch.tensor([0, 0, 1, 5])
    directions = torch.linalg.qr(torch.randn(4, 4, dtype=torch.cdouble, generator=seeded())).Q
    return replace(
        found, noise=replace(found.noise, powers=powers, directions=directions[None, None])
    )


def seeded():
    return torch.Generator().manual_seed(0)


def dense(belief, response=None):
    """Return S (T, F, B, S), C (T, F, B, B) and e (T, F, B, 1), straight from (1) and (3)."""
    samples, floor = belief.samples, belief.noise.floor[0].sqrt()
    response = belief.streams.response if response is None else response
    s = channels(response, samples.time_basis)[0].permute(1, 3, 2, 0)
    directions = belief.noise.directions[0, 0] * floor[:, None]
    n = directions * belief.noise.powers[0, 0] @ directions.mH
    users = belief.variance + belief.distortion * samples.sent
    v = torch.cat([users, belief.activity], 1)[0].permute(1, 2, 0)
    x = (belief.mean * belief.turning())[0].permute(1, 2, 0)[..., None]
    y = (samples.y - transient_of(belief))[0].permute(1, 2, 0)[..., None]
    return s, n + s * v[:, :, None] @ s.mH, y - s[..., :2] @ x, v


def dense_cost(belief, response=None):
    _, c, e, _ = dense(belief, response)
    return (e.mH @ torch.linalg.solve(c, e)).real.sum() + c.logdet().real.sum()


def test_2_the_prior_gives_paths_at_their_delays(belief):
    samples, profile = belief.samples, belief.streams.profile
    prior = samples.basis[0] @ fading.delay_prior(profile, samples)[0, 0] @ samples.basis[0].mH
    apart = (torch.arange(12)[:, None] - torch.arange(12))[..., None] * 144 / 2048
    paths = torch.exp(-2j * math.pi * apart * samples.delays)
    assert_close(prior, (paths * profile[0, 0]).sum(-1), atol=100 * TOLERANCE, rtol=0)


def test_3_the_weighed_residual_is_the_inverse_covariance_times_the_residual(belief):
    (_, c, e, _), model = dense(belief), Covariance(belief)
    weighed = model.whitener[0, 0].mH @ model.weighed[0].permute(1, 2, 0)[..., None]
    size = weighed.abs().mean()
    assert_close(weighed / size, torch.linalg.solve(c, e) / size, **CLOSE)
    mean = model.whitener[0, 0].mH @ model.expected(1)[0, 0] @ model.whitener[0, 0]
    assert_close(mean / mean.norm(), c.inverse().sum((0, 1)) / mean.norm(), **CLOSE)


def test_4_the_estimates_are_unbiased_and_of_least_variance(belief):
    (s, c, e, v), model = dense(belief), Covariance(belief)
    filters = torch.linalg.solve(c, s)[..., :2]
    gain = (filters.conj() * s[..., :2]).sum(2).real
    assert_close(model.deviation[0, :2].permute(1, 2, 0), (filters.mH @ e)[..., 0] / gain, **CLOSE)
    assert_close(model.error[0, :2].permute(1, 2, 0), 1 / gain - v[..., :2], **CLOSE)


def test_5_the_cost_changes_as_the_likelihood_does(belief):
    other = replace(
        belief, streams=fading.with_orders(belief.streams, 1.1 * torch.eye(3).cdouble()[None, None])
    )
    change = Covariance(other).cost() - Covariance(belief).cost()
    assert_close(change[0], dense_cost(other) - dense_cost(belief), **CLOSE)


def test_6_the_noise_finds_a_coloured_covariance_and_keeps_the_floor():
    state, frames = state_after(1, "none", 10, 240)
    belief, along = state.belief, torch.ones(4, 1, 1, dtype=torch.cdouble)
    floor = float(frames.noise_variance[0, 0] / state.unit[0] ** 2)
    extra = (
        along * torch.randn(14, 240, dtype=torch.cdouble, generator=seeded()) * (25 * floor) ** 0.5
    )
    belief = replace(belief, samples=replace(belief.samples, y=belief.samples.y + extra))
    belief = replace(belief, mean=frames.symbols, variance=0 * belief.variance)
    for _ in range(3):
        belief = replace(belief, noise=noise.updated(Covariance(belief)))
    found = belief.noise
    assert found.floor.mean() == pytest.approx(floor, rel=0.4)
    assert (found.powers[0, :, -1] * found.floor.mean()).mean() == pytest.approx(
        101 * floor, rel=0.15
    )
    assert found.powers[0, :, :3].median() == 1


def test_7_the_users_gradient_is_that_of_the_likelihood(belief):
    belief = replace(
        belief, activity=belief.activity[:, :0], transient=None, streams=map_users(belief)
    )
    response = belief.streams.response.clone().requires_grad_()
    dense_cost(belief, response).backward()
    problem = fit._Problem(Covariance(belief), torch.ones(()).double())
    wanted = problem.joined([problem.parts[0].adjoint(-response.grad / 2)])
    assert_close(problem.gradient() / wanted.abs().max(), wanted / wanted.abs().max(), **CLOSE)


def map_users(belief):
    return fading.Fading(*(None if v is None else v[:, :2] for v in vars(belief.streams).values()))


def test_8_the_curvature_is_that_of_the_linearised_model(belief):
    problem, (_, c, _, _) = fit._Problem(Covariance(belief), 0.0), dense(belief)
    white = problem.joined([part.white for part in problem.parts])
    step = torch.randn(white.shape, dtype=white.dtype, generator=seeded())
    streams, transient = (
        p.response(s) for p, s in zip(problem.parts, problem.apart(step), strict=True)
    )
    change = (channels(streams, belief.samples.time_basis) * problem.symbols[:, :, :, None]).sum(1)
    change = (change + transient[:, 0] * belief.samples.centring)[0].mT[..., None]
    wanted = (change.mH @ torch.linalg.solve(c, change)).sum() + step.norm() ** 2
    assert_close((step.conj() * problem.curvature(step)).sum(), wanted, **CLOSE)


def test_9_mackays_rule_recovers_a_channels_power_and_delay():
    state, frames = state_after(1, "none", 20, 96, timing_offset_ns=[2000, 0])
    belief = replace(state.belief, mean=frames.symbols, variance=0 * state.belief.variance)
    flat = fading.unfitted(
        1e-3 * belief.streams.powers, torch.ones_like(belief.samples.delays), belief.samples
    )
    belief = replace(belief, streams=flat)
    for _ in range(6):
        belief = fit.fitted(Covariance(belief), 30, 0.01)[0]
    delays = (belief.streams.profile[0] * belief.samples.delays).sum(1) * 2344  # ns
    assert delays[0] - delays[1] == pytest.approx(2000, abs=200)
    powers = belief.streams.powers[0, :, 0] * state.unit**2
    assert (powers.log10().abs() < 0.5).all()


@pytest.mark.parametrize(("kind", "found"), [("none", False), ("tone", True), ("data", True)])
def test_10_the_survey_finds_a_jammer_and_nothing_else(kind, found):
    belief = state_after(1, kind, subcarriers=48)[0].belief
    without = replace(belief, streams=map_users(belief), activity=belief.activity[:, :0])
    assert bool(jammer.unexplained(jammer.surveyed(without, torch.ones(()))) > 0) == found


def test_11_the_activity_follows_symbols_and_subcarriers():
    truth = torch.zeros(1, 1, 14, 96).double()
    truth[:, :, 3:9, 20:70] = 100
    w = torch.randn(truth.shape, dtype=torch.cdouble, generator=seeded()) * (truth + 1).sqrt()
    found = jammer.activity(w, torch.ones_like(truth), torch.ones_like(truth))
    assert 50 < found[truth > 0].median() < 200 and found[truth == 0].median() < 0.3


def test_12_the_leverage_is_the_share_of_a_sample_that_the_fit_takes_in():
    state, frames = state_after(2, "none", 20, 24)
    belief = replace(state.belief, mean=frames.symbols, variance=0 * state.belief.variance)
    belief = replace(belief, distortion=0 * belief.distortion)
    base, taken = fit.fitted(Covariance(belief), 100, 1e-9)[0], []
    for seed in range(8):
        generator = torch.Generator().manual_seed(seed)
        probe = 1e-3 * torch.randn(
            frames.symbols[:, :1].shape, dtype=torch.cdouble, generator=generator
        )
        h = channels(base.streams.response[:, :1], belief.samples.time_basis)[:, 0].transpose(1, 2)
        y = belief.samples.y + h * probe
        moved = fit.fitted(
            Covariance(replace(belief, samples=replace(belief.samples, y=y))), 100, 1e-9
        )[0]
        before, after = (Covariance(each).deviation[:, :1] for each in (base, moved))
        probe = probe * base.samples.sent[:, :1]
        taken.append(1 - ((after - before) * probe.conj()).real.sum() / probe.norm() ** 2)
    predicted = symbols.leverage(Covariance(base))[0][0, 0][base.samples.sent[0, 0] > 0].mean()
    assert 0.6 < sum(taken) / 8 / predicted < 1.6


def test_13_the_feedback_is_extrinsic_and_knows_its_own_variance():
    state, frames = state_after(1, "none", 0, 240)
    belief, error = state.belief, torch.full_like(state.symbols.error, 0.4)
    added = torch.randn(error.shape, dtype=torch.cdouble, generator=seeded()) * 0.4**0.5
    estimates = replace(state.symbols, z=frames.symbols + added, error=error)

    def posterior(z, error):
        mean = (
            torch.view_as_complex((2**0.5 * torch.view_as_real(z) / error[..., None]).tanh())
            / 2**0.5
        )
        return mean, 1 - mean.abs().square()

    factors = torch.tensor([1.0, 1.0, 9.0]).double().view(3, 1, 1, 1).expand(3, 1, 2, 10)
    fed = symbols.fed_back(belief, estimates, posterior, belief.samples.data, factors)
    data = belief.samples.data > 0
    missed = (fed.mean - frames.symbols)[data]
    assert missed.abs().square().mean() == pytest.approx(float(fed.variance[data].mean()), rel=0.15)
    assert (missed * added[data].conj()).real.mean().abs() < 0.03


def test_14_the_distortion_is_found_on_known_symbols():
    state, frames = state_after(1, "none", 20, 240)
    belief, error = state.belief, torch.full_like(state.symbols.error, 0.01)
    z = (
        frames.symbols
        + torch.randn(error.shape, dtype=torch.cdouble, generator=seeded()) * 0.03**0.5
    )
    found = symbols.distortion(belief, replace(state.symbols, z=z, told=error))
    assert_close(found, torch.full_like(found, 0.02), rtol=0.3, atol=0)


def test_15_a_common_turning_moves_from_the_taps_into_the_offset(belief):
    constant = torch.zeros(3, 3).cdouble()
    constant[0, 0] = 1
    turn = torch.tensor([[0.004, -0.002]]).double()
    streams = fading.with_orders(
        belief.streams, offsets.unturning(-turn, belief.samples) @ constant
    )
    before = replace(belief, streams=streams)
    after = offsets.followed(before)
    assert_close(after.offsets - before.offsets, turn, rtol=0.02, atol=0)
    whole = [
        channels(each.streams.response[:, :2], each.samples.time_basis)
        * rotation(each.offsets, each.samples.times)[..., None, None]
        for each in (before, after)
    ]
    assert_close(*whole, **CLOSE)
