"""Map files as a faulty program would write them: something is wrong, and the checksum is right."""

import copy
import json
import math
import warnings

import numpy as np
import safetensors
import safetensors.numpy
import torch
from linear_operator.utils.errors import NotPSDError

import gpytorch_localgrid as lg
from gpytorch_localgrid.io import map_file

GONE = "(removed)"
VALUES = (GONE, None, 0, -1, 2, 0.3, 10**10, 1e-9, 1e308, math.nan, "2", True, [], [1, 1], {})
CHANGES = {
    "removed": None,
    "empty": lambda array: array[:0],
    "shorter": lambda array: array[:-1],
    "longer": lambda array: np.concatenate([array, array]),
    "narrower": lambda array: array[..., :-1],
    "wider": lambda array: np.concatenate([array, array], -1),
    "flat": np.ravel,
    "nested": lambda array: array[None],
    "transposed": np.transpose,
    "reversed": lambda array: array[::-1],
    "retyped": lambda array: array.astype("i8" if array.dtype.kind == "f" else "f8"),
    "32 bits": lambda array: array.astype(f"{array.dtype.kind}4"),
    "invalid": lambda array: np.full_like(array, math.nan if array.dtype.kind == "f" else 2**63 - 1),
    "zero": np.zeros_like,
    "negative": lambda array: -array,
    "shifted": lambda array: array + 10**6,
}


def parts_of(path):
    with safetensors.safe_open(path, "np") as file:
        return json.loads(file.metadata()["model"]), safetensors.numpy.load_file(path)


def write(path, model, arrays):
    text, arrays = json.dumps(model), {name: np.ascontiguousarray(array) for name, array in arrays.items()}
    safetensors.numpy.save_file(arrays, path, map_file.header(text, map_file._checksum(text, arrays)))
    return path


def faults(model, arrays):
    """Each is a place in the model and its new value, or a tensor's name and a change."""
    in_model = [(place, value) for place in _places(model) for value in VALUES]
    return in_model + [(name, change) for name in sorted(arrays) for change in CHANGES]


def with_fault(model, arrays, place, value):
    model, arrays = copy.deepcopy(model), dict(arrays)
    if isinstance(place, str):
        array = arrays.pop(place)
        return model, arrays | ({place: CHANGES[value](array)} if CHANGES[value] else {})
    owner = model
    for key in place[:-1]:
        owner = owner[key]
    if value == GONE:
        del owner[place[-1]]
    else:
        owner[place[-1]] = value
    return model, arrays


def _places(data, path=()):
    keys = data if isinstance(data, dict) else range(min(len(data), 2)) if isinstance(data, list) else ()
    return [place for key in keys for place in [(*path, key), *_places(data[key], (*path, key))]]


def assert_refused_or_working(path):
    """A map that opens may still refuse a query or data with its usual messages."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            answers = _use(lg.load(path), path)
        except (ValueError, NotPSDError):
            return
        except RuntimeError as error:  # a filter can be saved after its hyperparameters were changed
            if "call reset()" not in str(error):
                raise
            return
    assert all(answer.isfinite().all() for answer in answers)


def _use(gp, path):
    if isinstance(gp, lg.MagneticSLAM):
        answers = [gp.step([2.0, 0.0, 0.0], [3.0, 0.0, -7.0]).position]
    else:
        dims, outputs = gp._shape()
        x = torch.full((2, dims or 2), 0.3, dtype=torch.float64)
        answers = [gp(x).mean, gp(x).variance]
        gp.merge(lg.load(path)).update(x, torch.ones(2, outputs or gp(x).mean[0].numel()))
        answers += [gp(x).mean, gp(x).variance]
    lg.save(gp, path)
    return answers
