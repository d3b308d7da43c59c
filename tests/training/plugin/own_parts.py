"""A user's loss, subclass and link."""

import random

import maed_unfold as mu


def last_layers(layers, batch, count=2):
    return sum(mu.cross_entropy(found, batch) for found in layers[-count:])


class Child(mu.WMAED):
    pass


class RandomCases:
    """A link of nothing but `draw` and `describe`, with other sizes and SNRs for each seed."""

    def __init__(self, most=6):
        self.most = most

    def describe(self):
        return {"most": self.most}

    def draw(self, count, *, seed, device):
        case = random.Random(seed)
        grid = mu.make_grid("dmrs", 2, case.choice(["qpsk", "16qam"]), subcarriers=12)
        link = mu.GridLink(grid, case.randint(3, self.most))
        return link.draw(count, case.uniform(15, 20), seed, device=device)
