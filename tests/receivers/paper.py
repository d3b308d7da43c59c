"""The paper's tables and algorithms, line by line, for one block. It uses nothing of the package.

Marti, Kölle and Studer, "Mitigating Smart Jammers in Multi-User MIMO". The names are the paper's.
"""

import math

import torch
from torch.linalg import pinv

LAMBDA = {"qpsk": math.sqrt(1 / 2), "16qam": math.sqrt(9 / 10)}


def table_1(name, x):
    """The LLRs (..., Q) at unit precision."""
    lam = LAMBDA[name]
    if name == "qpsk":
        return torch.stack([4 * lam * x.real, 4 * lam * x.imag], -1)
    bits = []
    for v in (x.real, x.imag):
        bits.append(2 * lam / 3 * (4 * v + abs(v - 2 * lam / 3) - abs(v + 2 * lam / 3)))
        bits.append(4 * lam / 3 * (2 * lam / 3 - abs(v)))
    return torch.stack(bits, -1)


def table_2(name, probabilities):
    """The symbol estimates, from the probabilities (..., Q) that the bits are one."""
    lam, p = LAMBDA[name], probabilities.unbind(-1)
    if name == "qpsk":
        return torch.complex(lam * (2 * p[0] - 1), lam * (2 * p[1] - 1))
    return torch.complex(
        lam / 3 * (2 * p[0] - 1) * (3 - 2 * p[1]), lam / 3 * (2 * p[2] - 1) * (3 - 2 * p[3])
    )


def in_3gpp_order(name, llrs):
    """Reorder and invert the paper's bits to those of TS 38.211."""
    return -llrs[..., [0, 1] if name == "qpsk" else [0, 2, 1, 3]]


def projector(p):
    return torch.eye(len(p), dtype=p.dtype) - p @ p.mH


def residual(Y, S):
    return Y @ (torch.eye(Y.shape[1], dtype=Y.dtype) - pinv(S) @ S)


def objective(Y, S, p):
    return torch.view_as_real(projector(p) @ residual(Y, S)).square().sum()


def gradient(Y, S, p):
    return -(Y @ pinv(S)).mH @ projector(p) @ residual(Y, S)


def power_step(Y, S, p):
    E = residual(Y, S)
    return E @ E.mH @ p / torch.linalg.norm(E @ E.mH @ p)


def regularised_covariance(Y, U):
    B, K = Y.shape
    Gamma = torch.zeros(B, B, dtype=Y.dtype)
    Gamma[0, 0] = 0.1 * B * U * K
    return Y @ Y.mH + Gamma


def starting_vector(Y, U):
    return torch.linalg.eigh(regularised_covariance(Y, U)).eigenvectors[:, -1:]


def barzilai_borwein(dS, dG, tau):
    """The adaptive rule of Goldstein, Studer and Baraniuk, to which Algorithm 1 refers."""

    def dot(a, b):
        return (a.conj() * b).sum().real

    tau_s, tau_m = dot(dS, dS) / dot(dS, dG), dot(dS, dG) / dot(dG, dG)
    new = tau_m if 2 * tau_m > tau_s else tau_s - tau_m / 2
    return new if 0 < new < math.inf else tau


def algorithm_1(name, Y, S_T, p, t_max):
    """MAED. Returns S_D and p."""
    (U, T), K, lam = S_T.shape, Y.shape[1], LAMBDA[name]
    S, tau = torch.cat([S_T, Y.new_zeros(U, K - T)], 1), 0.1
    for _ in range(t_max):
        G = gradient(Y, S, p)
        X = (S - tau * G)[:, T:]
        S_D = torch.complex(X.real.clamp(-lam, lam), X.imag.clamp(-lam, lam))
        S_next = torch.cat([S_T, S_D], 1)
        p = power_step(Y, S_next, p)
        # The pilots are no variables, so the step size sees the data slots only.
        tau = barzilai_borwein((S_next - S)[:, T:], (gradient(Y, S_next, p) - G)[:, T:], tau)
        S = S_next
    return S[:, T:], p


def algorithm_2(name, Y, S_T, p, tau, gamma, alpha, rho):
    """SO-MAED. Returns S_D, p and the last layer's LLRs."""
    (U, T), K = S_T.shape, Y.shape[1]
    S, Delta = torch.cat([S_T, Y.new_zeros(U, K - T)], 1), 0
    for t in range(len(tau)):
        Delta = -tau[t] * gradient(Y, S, p) + gamma[t] * Delta
        X = S + Delta
        llrs = rho[t] * table_1(name, alpha[t] * X[:, T:])
        S = torch.cat([S_T, table_2(name, (1 + torch.tanh(llrs / 2)) / 2)], 1)
        p = power_step(Y, S, p)
    return S[:, T:], p, llrs
