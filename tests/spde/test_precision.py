"""The prior precision against the thesis's stencils and an independent assembly."""

import math

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import torch

from gpytorch_localgrid.spde.axis import Axis, count_knots
from gpytorch_localgrid.spde.fields import fields_of
from gpytorch_localgrid.spde.lattice import Lattice
from gpytorch_localgrid.spde.mesh import Mesh
from gpytorch_localgrid.spde.space import Prior, Space
from gpytorch_localgrid.spde.triangles import Triangles

from .dense import Matern, jittered_mesh, kernel_of, lattice_precision, lines_of, mesh_precision

CPU = torch.device("cpu")
MESH = jittered_mesh(0.0, 9.0, 7)
AXES = {
    "padded": lambda: Axis.around(np.array([[0.0, 3.0]]), 1, 6.0, 1.5, CPU),
    "unpadded": lambda: Axis.around(np.array([[0.0, 1.0]]), 1, 6.0, 0.0, CPU),
    "gaps": lambda: Axis.around(np.array([[0.0, 2.0], [40.0, 41.0], [900.0, 901.0]]), 1, 20.0, 1.5, CPU),
    "loop": lambda: Axis.periodic(8, 1, CPU),
    "uneven-loop": lambda: Axis.periodic(35, 4, CPU),
}
FLAT = {
    "nu1": Matern(1, (3.0, 5.0), 2.0),
    "nu2": Matern(2, (3.0, 5.0), 0.5),
    "nu1-rotated": Matern(1, (6.0, 2.0), 2.0, 0.5),
    "nu2-rotated": Matern(2, (6.0, 2.0), 0.5, -1.1),
}
LAYOUTS = ["padded padded", "gaps unpadded", "padded uneven-loop", "loop unpadded", "loop uneven-loop", "mesh"]
CASES = {f"{layout}-{name}": (layout, term) for layout in LAYOUTS for name, term in FLAT.items()}
CASES |= {f"{layout}-nu{nu}": (layout, Matern(nu, (4.0,), 3.0)) for layout in AXES for nu in (0.5, 1.5, 2.5)}


def elements_of(layout):
    if layout == "mesh":
        return Mesh(Triangles(*MESH), CPU)
    return Lattice([AXES[name]() for name in layout.split()], (1, 1), CPU)


def reference(term, elements):
    return mesh_precision(term, *MESH) if isinstance(elements, Mesh) else lattice_precision(term, lines_of(elements))


def dense(size, rows, columns, values):
    matrix = np.zeros((size, size))
    matrix[rows, columns] = matrix[columns, rows] = values.detach().numpy()
    return matrix


def assert_close(found, expected, tolerance=1e-10):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


@pytest.mark.parametrize("order", [1, 2, 3])
def test_the_stencils_of_the_thesis(order):
    kappa, lattice = 0.7, Lattice([Axis.periodic(9, 1, CPU)] * 2, (1, 1), CPU)
    a, (field,) = kappa**2 + 4, fields_of(Matern(1, (math.sqrt(2) / kappa,) * 2).kernel())
    first = np.array([[0, -1, 0], [-1, a, -1], [0, -1, 0]])
    upper = [[0, 0, 1, 0, 0], [0, 2, -2 * a, 2, 0]]
    second = np.array([*upper, [1, -2 * a, a**2 + 4, -2 * a, 1], *upper[::-1]])
    stencil = [first, second, scipy.signal.convolve2d(second, first)][order - 1]
    matrix = dense(81, *lattice.pairs(order, False), kappa ** (2 * order) * lattice.power(field, order))
    assert_close(matrix[40].reshape(9, 9), np.pad(stencil, 4 - order))


@pytest.mark.parametrize("case", CASES)
def test_the_precision_and_its_factorised_form(case):
    layout, term = CASES[case]
    elements, fields = elements_of(layout), fields_of(term.kernel())
    space, expected = Space([elements], fields, CPU), reference(term, elements)
    assert_close(dense(space.size, space.pattern.rows, space.pattern.columns, space.prior(fields)), expected)
    assert_factorised(Prior(space, fields), expected)


def assert_factorised(prior, precision):
    identity, inverse = torch.eye(len(precision), dtype=torch.float64), np.linalg.inv(precision)
    assert prior.logdet().item() == pytest.approx(np.linalg.slogdet(precision)[1], rel=1e-9)
    assert_close(prior.solve(identity).numpy(), inverse, 1e-9)
    root = prior.colour(identity).numpy()
    assert_close(root @ root.T, inverse, 1e-9)


def test_the_fields_of_a_sum_are_independent(backend):
    terms, elements = [FLAT["nu1"], FLAT["nu2-rotated"]], [elements_of("padded padded"), elements_of("unpadded padded")]
    fields, expected = fields_of(kernel_of(terms)), scipy.linalg.block_diag(*map(reference, terms, elements))
    space = Space(elements, fields, CPU)
    assert_close(dense(space.size, space.pattern.rows, space.pattern.columns, space.prior(fields)), expected)
    assert_factorised(Prior(space, fields), expected)


@pytest.mark.parametrize("case", ["padded uneven-loop-nu1-rotated", "mesh-nu2-rotated", "gaps-nu2.5"])
def test_gradients_to_the_hyperparameters(case):
    layout, term = CASES[case]
    kernel = term.kernel()
    space = Space([elements_of(layout)], fields_of(kernel), CPU)
    mix, points = (
        torch.randn(len(space.pattern), dtype=torch.float64),
        14 * torch.rand(9, len(term.lengths)).double() - 4,
    )

    def results(*_):
        fields = fields_of(kernel)
        hats = space.hats(points, fields)
        parts = mix @ space.prior(fields), Prior(space, fields).logdet(), *(part.sum() for part in hats[1:])
        return torch.stack(parts)

    assert torch.autograd.gradcheck(results, tuple(kernel.parameters()), atol=1e-5, rtol=1e-6)


@pytest.mark.parametrize("step", [1, 8])
@pytest.mark.parametrize(("length", "padding"), [(0.3, 4), (20, 0), (20, 4), (500, 4)])
def test_an_axis_covers_its_runs_and_is_counted_beforehand(step, length, padding):
    starts = np.cumsum(np.random.default_rng(0).integers(4, 10 ** np.linspace(1, 4, 40))) - 5000.0
    runs = starts[:, None] + [0, 3]
    axis = Axis.around(runs, step, length, padding, CPU)
    assert count_knots(runs, step, length, padding) == len(axis)
    assert np.diff(axis.knots).min() == step
    cells, shares = axis.locate(torch.tensor(starts[:, None] + [0, 1, 2.99]).flatten())
    assert (axis.width(cells) == step).all()
    assert not axis.faded(cells, shares).any()
    assert axis.fade[0] == axis.fade[-1] == 1
