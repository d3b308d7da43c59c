"""Error rates at the paper's sizes, in complex64."""

import math

import pytest

import maed_unfold as mu
from tests.receivers.common import BLIND, ber, make_link

# SNR in dB at a BER of 1e-3 under a 30 dB barrage jammer, from a separate, literal
# implementation, to ±0.2 dB. SO-MAED is untrained.
RECEIVERS = (mu.JLSIMO, mu.KnownData, mu.SOMAED, mu.MAED, mu.GeniePOS)
REFERENCE_DB = {"qpsk": (3.9, 5.05, 5.2, 6.6, 8.35), "16qam": (10.55, 11.6, 11.8, 14.2, 15.1)}


@pytest.mark.parametrize("kind", RECEIVERS)
@pytest.mark.parametrize("name", REFERENCE_DB)
def test_the_snr_at_a_ber_of_1e_3_is_the_reference_figure(name, kind):
    reference = REFERENCE_DB[name][RECEIVERS.index(kind)]
    low, high = (
        math.log10(ber(kind, make_link(name).draw(24, reference + step))) for step in (-0.5, 0.5)
    )
    assert low > -3 > high
    crossing = reference - 0.5 + (low + 3) / (low - high)
    assert crossing == pytest.approx(reference, abs=0.25)


@pytest.mark.parametrize("kind", ["barrage", "pilot", "data", "sparse"])
@pytest.mark.parametrize("receiver", [*BLIND, mu.GeniePOS])
def test_an_80_db_jammer_is_mitigated_in_single_precision(receiver, kind):
    assert ber(receiver, make_link("16qam", kind, energy_db=80).draw(2, 17)) < 1e-3


def test_pos_follows_a_barrage_jammer_but_not_one_that_pauses():
    steady, pausing = (
        make_link("16qam", jammer={"pauses": pauses}).draw(3, 18) for pauses in (False, True)
    )
    assert ber(mu.JLLMMSE, steady) <= ber(mu.POS, steady) < 1e-3
    assert ber(mu.POS, pausing) == pytest.approx(ber(mu.LMMSE, pausing), rel=0.1)
    assert ber(mu.LMMSE, pausing) > 0.02


@pytest.mark.parametrize("receiver", [mu.MAED, mu.SOMAED])
def test_one_null_fails_against_two_jammer_antennas_as_documented(receiver):
    blocks = make_link("16qam", jammer={"antennas": 2}).draw(1, 20)
    assert ber(receiver, blocks) > 0.1
    assert ber(mu.GeniePOS, blocks) < 1e-3
