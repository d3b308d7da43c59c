"""A program written against a release keeps working. A record is never rewritten."""

import json
import pkgutil
from importlib import import_module

import numpy as np
import pytest

import maed_unfold as mu
from tests.release import observe

RECORDS = {
    release: json.loads((observe.HERE / f"{release}.json").read_text(encoding="utf-8"))
    for release in ("2d1ce12", "15bcbb5")
}
each_record = pytest.mark.parametrize("record", RECORDS.values(), ids=RECORDS)


def recorded(release, prefix):
    with np.load(observe.HERE / f"{release}.npz") as stored:
        values = {key.removeprefix(prefix): stored[key] for key in stored if key.startswith(prefix)}
    assert values
    return values


def distance(now, then):
    return np.linalg.norm(now - then) / (np.linalg.norm(then) or 1)


def accepts_old_calls(now, then):
    """Old parameters keep their name, kind, default and position. New ones are optional."""
    old = {name for name, _, _ in then}
    positional = [p for p in then if p[1].startswith("POSITIONAL")]
    added = [p for p in now if p[0] not in old]
    return (
        now[: len(positional)] == positional
        and all(parameter in now for parameter in then)
        and all(default is not None or kind.startswith("VAR") for _, kind, default in added)
    )


@each_record
def test_names_stay_public(record):
    assert set(record["names"]) <= set(mu.__all__)


@pytest.mark.parametrize("path", observe.DOCUMENTED_PATHS)
def test_documented_paths_import(path):
    module, _, name = path.rpartition(".")
    assert getattr(import_module(module), name).__name__ == name


@each_record
def test_signatures_accept_the_old_calls(record):
    now = {path: observe.signature(pkgutil.resolve_name(path)) for path in record["signatures"]}
    assert not [
        p for p, then in record["signatures"].items() if not accepts_old_calls(now[p], then)
    ]


@pytest.mark.parametrize(
    ("changed", "accepted"),
    [
        (lambda a, b=1, c=2: 0, True),
        (lambda a, b=2: 0, False),
        (lambda a, c=2, b=1: 0, False),
        (lambda a, b=1, *, c: 0, False),
        (lambda x, b=1: 0, False),
    ],
)
def test_the_comparison_of_signatures_sees_a_break(changed, accepted):
    then = observe.signature(lambda a, b=1: 0)
    assert accepts_old_calls(observe.signature(changed), then) == accepted


@each_record
def test_attributes_stay(record):
    instances = observe.instances()
    pairs = [(kind, name) for kind, names in record["attributes"].items() for name in names]
    assert not [(kind, name) for kind, name in pairs if not hasattr(instances[kind], name)]


@each_record
def test_config_keys_stay(record):
    for command, keys in record["commands"].items():
        assert not set(keys) - set(observe.config_keys(command)), command


@each_record
def test_config_groups_keep_their_options_and_keys(record):
    now = observe.group_keys()
    assert not [o for o, keys in record["groups"].items() if o not in now or set(keys) - {*now[o]}]


@pytest.mark.parametrize(
    ("release", "name"),
    [(release, name) for release in RECORDS for name in observe.DRAWS]
    + [("15bcbb5", f"grid {kind}") for kind in observe.GRID_JAMMERS],
)
def test_a_seed_draws_the_same_blocks(release, name):
    now = observe.draw(name)
    for field, then in recorded(release, f"draw/{name}/").items():
        assert (now[field].shape, now[field].dtype) == (then.shape, then.dtype), field
        # Processors differ in the last digits of a sine or a sum.
        rounding = (
            0 if field == "bits" else (2000 if "grid" in name else 20) * np.finfo(then.dtype).eps
        )
        assert distance(now[field], then) <= rounding, field


@pytest.mark.parametrize(
    ("release", "name"), [(key, name) for key in RECORDS for name in RECORDS[key]["receivers"]]
)
def test_receivers_give_the_same_results(release, name):
    now = observe.detect(name)
    for field, then in recorded(release, f"detect/{name}/").items():
        assert now[field].shape == then.shape, field
        if then.dtype.kind not in "fc":
            assert (now[field] == then).all(), field
        elif (release, name[:6]) != ("2d1ce12", "w-maed"):
            assert distance(now[field], then) < 1e-5, field
        else:
            # W-MAED was trained again after that release. The next one's record pins it.
            assert distance(now[field], then) < (0.3 if field == "llrs" else 0.1), field
