"""A folder's counts are never taken for those of another receiver or link."""

import pytest

import maed_unfold as mu

GRID = mu.make_grid("dmrs", 1, subcarriers=12)


class Optioned(mu.LSLMMSE):
    def __init__(self, options=None, function=abs):
        super().__init__()
        self.options, self.function = options or {"a": [1]}, function


def run(out, receiver=None, fft_size=64, **more):
    link = mu.GridLink(mu.Waveform(GRID, fft_size, fft_size // 8), 2)
    receivers = {"mine": receiver or Optioned()}
    return mu.evaluate(receivers, link, 0, max_blocks=1, out=out, progress=False, **more)


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"receiver": Optioned({"a": [2]})}, "options"),
        ({"receiver": Optioned(function=lambda x: x)}, "function"),
        ({"fft_size": 128}, "waveform"),
    ],
)
def test_any_difference_is_refused_and_not_reused(tmp_path, capsys, change, named):
    assert run(tmp_path / "first").rows == run(tmp_path / "first").rows
    with pytest.raises(mu.InputError, match=named):
        run(tmp_path / "first", **change)
    run(None, reuse=tmp_path / "first", **change)
    assert "0 points come from" in capsys.readouterr().err
