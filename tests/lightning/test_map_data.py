import numpy as np
import pytest
import torch

from gpytorch_localgrid.lightning import MapDataModule

from ..reference import uniform


def numbered(count, **options):
    """Its values are the numbers of its rows."""
    return MapDataModule(uniform(count, [100.0, 100.0]), torch.arange(count), **options)


def epoch(data, number=0):
    batches = data.train_dataloader()
    batches.sampler.set_epoch(number)
    found = list(batches)
    assert len(found) == len(batches)
    return found


def rows(batches):
    return torch.cat([batch[1] for batch in batches]).long().tolist()


def test_the_split_is_seeded_and_leaves_nothing_out():
    held_out = [set(rows(numbered(3001, validation=0.2, seed=seed).val_dataloader())) for seed in (0, 0, 1)]
    assert held_out[0] == held_out[1] != held_out[2]
    assert len(held_out[0]) == 600
    assert sorted([*held_out[0], *rows(epoch(numbered(3001, validation=0.2)))]) == list(range(3001))


@pytest.mark.parametrize(("count", "size"), [(1, 5), (9, 1), (101, 2), (1000, 50), (1001, 50), (777, 13)])
def test_every_epoch_has_each_point_once(count, size):
    data = numbered(count, validation=0, batch_size=size)
    assert data.val_dataloader() == []
    for number in range(2):
        assert sorted(rows(epoch(data, number))) == list(range(count))
        assert all(0 < len(batch[0]) <= size for batch in epoch(data, number))


def test_batches_are_shuffled_patches_and_some_are_thin():
    data = numbered(6400, validation=0, batch_size=100)
    assert rows(epoch(data)) == rows(epoch(data)) != rows(epoch(data, 1))
    areas = np.array([np.ptp(x.numpy(), axis=0).prod() for x, _ in epoch(data)])
    assert np.median(areas) < 250
    assert areas.max() > 9000
    assert np.count_nonzero(np.diff(areas > 500)) > 8  # the thin ones are spread over the epoch


def test_arrays_lists_and_a_networks_inputs():
    x, y, noise = epoch(MapDataModule(np.arange(5), [1, 2, 3, 4, 5], 0.5, validation=([7], [8])))[0]
    assert (y - x).tolist() == [1] * 5
    assert noise.tolist() == [0.5] * 5
    images = torch.randint(255, (30, 3, 4, 4), dtype=torch.uint8)
    x, y = epoch(MapDataModule(images, torch.arange(30), batch_size=10))[0]
    assert torch.equal(x, images[y.long()])


def test_one_noise_serves_the_validation_data_too():
    (batch,) = MapDataModule([1, 2], [1, 2], 0.5, validation=([7], [8])).val_dataloader()
    assert [part.tolist() for part in batch] == [[7], [8], [0.5]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": [[0, 1], [np.nan, 1], [2, 1]]}, r"x is NaN.*row 1\. Remove those rows\.$"),
        ({"x": torch.ones(3, 9).index_fill(0, torch.tensor(2), torch.inf)}, "x is NaN.*row 2"),
        ({"y": [1, 2]}, "y must have shape"),
        ({"noise": [1, 0, 1]}, "noise is not a positive.*row 1"),
        ({"x": [], "y": []}, "no points in the data"),
        ({"validation": 1}, "share from 0 to below 1"),
        ({"validation": 0.9}, "leaves none"),
        ({"validation": ([1],)}, "has 1 entries"),
        ({"validation": ([1], [np.inf])}, "validation data: y is NaN"),
        ({"validation": ([[1, 2]], [1])}, r"x has shape \(3,\) for training"),
        ({"noise": [1, 2, 3], "validation": ([1], [1])}, "own noise"),
        ({"batch_size": 0}, "batch_size must be"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        MapDataModule(**{"x": [0, 1, 2], "y": [0, 1, 2], **arguments})
