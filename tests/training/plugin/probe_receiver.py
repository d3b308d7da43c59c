"""A user's trainable receiver, which can record what it sees and fail on request."""

import json
import math
import signal
from pathlib import Path

import torch

import maed_unfold as mu


class Probe(mu.Receiver):
    """Zero forcing, with a learned scale for each LLR."""

    def __init__(self, constellation, path=None, failure="loss", failing_steps=(), failing_rank=0):
        super().__init__(constellation)
        self.scale = torch.nn.Parameter(torch.rand(self.constellation.bits_per_symbol))
        self.unused = torch.nn.Parameter(torch.zeros(1))
        self.path, self.steps = path, 0
        self.failure, self.failing = failure, [(failing_rank, step) for step in failing_steps]

    def detect(self, y, pilots):
        slots = pilots.shape[-1]
        channel = y[..., :slots] @ pilots.mH / slots
        symbols = torch.linalg.pinv(channel) @ y[..., slots:]
        llrs = self.scale * self.constellation.max_log(symbols)
        rank = torch.distributed.get_rank() if torch.distributed.is_initialized() else 0
        self.steps += self.training
        if self.training and (rank, self.steps) in self.failing:
            if self.failure == "kill":
                signal.raise_signal(signal.SIGKILL)
            elif self.failure == "gradient":
                llrs.register_hook(lambda gradient: gradient * math.nan)
            else:
                llrs = llrs * math.nan
        if self.path is not None:
            seen = {"training": self.training, "blocks": len(y), "sample": y[0, 0, 0].real.item()}
            seen |= {"weights": self.scale.tolist(), "threads": torch.get_num_threads()}
            with Path(f"{self.path}-{rank}.jsonl").open("a") as file:
                print(json.dumps(seen), file=file)
        return mu.Detection((llrs > 0).to(torch.int8), llrs, symbols, channel, channel[..., :0])
