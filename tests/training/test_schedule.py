import math

import pytest

from maed_unfold import InputError
from maed_unfold.training.schedule import Progress, Schedule

RATES = {"learning_rate": 1e-2, "final_learning_rate": 2e-3, "decay_epochs": 4, "clip_norm": 1}


def batch_sizes_of_a_run(schedule, losses):
    progress, sizes = Progress(), []
    for loss in losses:
        sizes.append(schedule.batch_size(progress))
        progress.loss_sum, progress.loss_count = 3 * loss, 3
        assert schedule.close_epoch(progress) == loss
        if schedule.is_over(progress):
            return sizes
    raise AssertionError("the run did not end")


def test_two_epochs_in_a_row_without_a_record_climb_the_ladder():
    losses = [5, 6, 4, 4, 7, *[9, 8, 9, 9], *[3, 3, 3], *[2, 1, 2, 2], 0]
    sizes = batch_sizes_of_a_run(Schedule([1, 5, 10, 20], 2, **RATES), losses)
    assert sizes == [1] * 5 + [5] * 4 + [10] * 3 + [20] * 4


def test_without_patience_the_decay_ends_the_run():
    assert batch_sizes_of_a_run(Schedule(8, None, **RATES), [1] * 9) == [8] * 4


def test_max_epochs_cuts_a_run_short_and_leaves_the_rate_alone():
    cut, whole = Schedule(8, None, **RATES, max_epochs=2), Schedule(8, None, **RATES)
    assert batch_sizes_of_a_run(cut, [1] * 9) == [8] * 2
    assert cut.learning_rate(1.5) == whole.learning_rate(1.5)


def test_the_rate_falls_as_a_cosine_and_then_holds():
    rates = [Schedule([1, 5], 2, **RATES).learning_rate(epochs) for epochs in (0, 1, 2, 4, 6)]
    assert rates == pytest.approx([1e-2, 6e-3 + 4e-3 * math.sqrt(0.5), 6e-3, 2e-3, 2e-3])


@pytest.mark.parametrize(("sizes", "patience"), [([], 2), ([1, 5], None), ([0], 2), (1.5, 2)])
def test_unusable_batch_sizes_are_refused(sizes, patience):
    with pytest.raises(InputError, match="batch_sizes"):
        Schedule(sizes, patience, **RATES)


def test_a_first_rate_below_the_final_one_stays():
    assert Schedule([1], 2, **RATES | {"learning_rate": 1e-4}).learning_rate(4) == 1e-4
