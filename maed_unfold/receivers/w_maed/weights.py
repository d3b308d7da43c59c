"""W-MAED's learned scalars: what each is called, where it starts, and how it is stored."""

import math
from typing import Any, NamedTuple

from torch import Tensor


class Weights(NamedTuple):
    """One layer's scalars, each with the equation of docs/w_maed.md in which it stands."""

    step: Tensor  # τ (16)
    gain: Tensor  # α (16)
    filter_variance: Tensor  # π (11)
    data_discount: Tensor  # δ_D (12)
    symbol_discount: Tensor  # δ_S (13)
    user_discount: Tensor  # δ_U (13)
    leverage_variance: Tensor  # c_L (17)
    crosstalk_variance: Tensor  # c_X (17)
    coherence_variance: Tensor  # c_C (17)
    jammed_variance: Tensor  # c_J (17)
    variance_gain: Tensor  # c_G (18)
    min_variance: Tensor  # c_0 (18)
    excess_variance: Tensor  # c_E (18)
    damping: Tensor  # γ (20)
    beam_threshold: Tensor  # θ (10)
    bias: Tensor  # β (16)
    decorrelation: Tensor  # η_D (14)
    normalisation: Tensor  # η_N (14)
    onsager: Tensor  # ξ (20)

    @classmethod
    def named(cls, w: Any) -> "Weights":
        """Take a layer's weights from under the names that checkpoints give them."""
        return cls(*(getattr(w, stored.name) for stored in STORED.values()))


class StoredScalar(NamedTuple):
    """A scalar's parameter, with one entry for each layer. `log_` marks a logarithm."""

    key: str
    first: float
    last: float
    output: float | None = None  # replaces `last` in the layer whose variance makes the LLRs

    @property
    def name(self) -> str:
        return self.key.removeprefix("log_")

    @property
    def is_logarithm(self) -> bool:
        return self.key.startswith("log_")

    def encode(self, value: float) -> float:
        return math.log(value) if self.is_logarithm else value


# Checkpoints hold these keys, and Adam's moments in this order, so neither may change.
STORED = {
    "step": StoredScalar("log_step", 1.1, 1.0),
    "gain": StoredScalar("log_scale", 1.0, 1.0),
    "filter_variance": StoredScalar("log_prior", 0.7, 0.6),
    "data_discount": StoredScalar("log_doubt", 1.0, 0.8),
    "symbol_discount": StoredScalar("log_own_doubt", 1.0, 1.0),
    "user_discount": StoredScalar("log_user_doubt", 0.3, 1.0),
    "leverage_variance": StoredScalar("log_leverage", 1.0, 1.0),
    "crosstalk_variance": StoredScalar("log_crosstalk", 1.0, 1.0),
    "coherence_variance": StoredScalar("log_twin", 0.2, 0.2),
    "jammed_variance": StoredScalar("log_focus", 0.03, 0.03),
    "variance_gain": StoredScalar("log_trust", 0.7, 0.8, output=1.0),
    "min_variance": StoredScalar("log_floor", 0.08, 0.03, output=0.002),
    "excess_variance": StoredScalar("log_surprise", 0.4, 0.35, output=0.15),
    "damping": StoredScalar("log_damping", 0.07, 0.05),
    "beam_threshold": StoredScalar("log_beam_threshold", 1.0, 1.0),
    "bias": StoredScalar("bias", 0.5, 0.5),
    "decorrelation": StoredScalar("decorrelate", 0.5, 0.0),
    "normalisation": StoredScalar("level", 0.4, 0.3),
    "onsager": StoredScalar("onsager", 0.5, 0.9),
}
