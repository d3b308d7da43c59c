"""Grid links from the files of conf/grid/."""

import hydra
import pytest

from maed_unfold import InputError
from maed_unfold.cli.config import group_options, plain
from maed_unfold.cli.grid_builders import build_grid_link, changed_grid
from maed_unfold.link.pusch import PUSCHLink
from maed_unfold.resources import shipped_folder


@pytest.fixture(autouse=True)
def conf():
    with hydra.initialize_config_dir(str(shipped_folder("conf")), version_base="1.3"):
        yield


def composed(*overrides):
    return plain(hydra.compose(overrides=list(overrides)).grid)


def test_the_reference_link_is_one_config():
    pytest.importorskip("sionna")
    link = build_grid_link(composed("+grid=reference"), "evaluation")
    assert isinstance(link, PUSCHLink) and link.antennas == 16 and link.jammer.power_db == 30
    assert link.grid.data.shape == (4, 14, 288) and link.grid.bits_per_symbol == 4
    assert (~link.grid.data.any(0).any(1)).nonzero().flatten().tolist() == [2, 11]
    assert link.channel.split == "evaluation"


def test_overrides_reach_each_part():
    typed = ("grid/jammer=sparse", "grid.jammer.duty=0.5", "grid/flaws=testbed", "grid.streams=1")
    link = build_grid_link(composed("+grid=preamble", *typed), "training")
    assert link.jammer.duty == 0.5 and link.flaws.converter_bits == 12
    assert link.draw(2, 10).y.shape == (2, 8, 22, 64)


def test_every_jammer_file_builds_its_kind():
    base = changed_grid("scattered", {"subcarriers": 24})
    for name in set(group_options("grid/jammer")) - {"learned"}:  # which needs a file
        frames = build_grid_link(changed_grid(base, {"jammer": name}), "training").draw(1, 10)
        assert (frames.jammer_channel is None) == (name == "none")


def test_a_case_changes_a_file_or_its_keys():
    base = composed("+grid=dmrs", "grid.jammer.power_db=10")
    same = changed_grid(base, {"jammer": {"antennas": 2}, "flaws": {"silent_users": 1}})
    assert (same["jammer"]["power_db"], same["jammer"]["antennas"]) == (10, 2)
    other = changed_grid(base, {"jammer": {"name": "tone", "tones": 3}, "channel": "uma"})
    assert (other["jammer"]["kind"], other["jammer"]["tones"]) == ("tone", 3)
    assert other["channel"]["max_speed"] == 30 and base["channel"]["name"] == "multipath"
    assert changed_grid(base, {"jammer.tones": 3, "jammer": "tone", "channel": "uma"}) == other


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"jammer": "barage"}, "Did you mean 'barrage'"),
        ({"jammer": {"powerdb": 3}}, "Did you mean 'power_db'"),
        ({"flaws": {"silent_user": 1}}, "grid.flaws.silent_users"),
        ({"subcarrier": 24}, "grid.subcarriers"),
        ({"jammer": {"name": "sparse", "duty": 2}}, "grid.jammer.duty must be"),
        ({"channel": {"max_speed": -1}}, "grid.channel.max_speed must be"),
        ({"flaws": {"distortion_db": 30}}, "grid.flaws.distortion_db must be"),
    ],
)
def test_a_mistake_names_the_key_or_the_nearest_name(changes, message):
    with pytest.raises(InputError, match=message):
        build_grid_link(changed_grid("dmrs", changes), "training")
