import pytest

import maed_unfold as mu
from maed_unfold.evaluation.plan import Budget, Case, Contender, Duty, Plan, label_cases


@pytest.fixture
def make_plan():
    """Build a plan of 256-bit blocks, with one case for each kind of jammer."""

    def make(receivers, snrs, kinds=("barrage",), duty=Duty.CURVE, seed=0, **limits):
        snrs = snrs if isinstance(snrs, dict) else dict.fromkeys(snrs, duty)
        cases = [
            Case(
                {"jammer": kind},
                mu.Link(
                    "qpsk",
                    antennas=16,
                    users=4,
                    data_slots=32,
                    jammer=mu.make_jammer(kind, power_db=20),
                ),
                {name: dict(snrs) for name in receivers},
            )
            for kind in kinds
        ]
        label_cases(cases)
        contenders = {name: Contender(r.label, r, {}) for name, r in receivers.items()}
        usual = {"errors": 100, "error_blocks": 4, "relative_error": 1, "resolution": 1e-3}
        budget = Budget(**usual | {"max_bits": 50 * 256, "batch_blocks": 4} | limits)
        return Plan(cases, contenders, budget, seed)

    return make
