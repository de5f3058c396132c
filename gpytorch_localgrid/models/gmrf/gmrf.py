"""The map of a rough field: Matern covariances as a Gaussian Markov random field."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from ...spde.elements import Domain
from ...spde.fields import dims_of, fields_of
from ...spde.lattice_domain import LatticeDomain
from ...spde.sampling import layout_from_data
from ...spde.spacing import PADDING, LatticeOptions, check_fields
from .. import conversion, hyperparameters, inputs
from ..base_map import BaseMap, shaped_like
from ..guards import atomic, atomic_merge, exclusive
from ..posterior import posterior
from ..readings import PriorReading, Reading
from .content import GMRFContent
from .fields import fields_by_output
from .nodes import mesh_domain, steady_lattice
from .solution import GMRFReading
from .stored import stored_domain, stored_outputs

_MEMORY_LIMIT = 6e9


class GMRF(BaseMap[GMRFContent]):
    """A sum of Matern fields over 1 or 2 dimensions, held at the nodes of a lattice or a mesh and solved exactly.

    It takes measurements at a constant cost each and keeps none, and its lattice grows to cover them. The first query
    after an update factorises the whole map. The first data fix the hyperparameters, so set them or call `fit` first.

    Args:
        covar_module: `WhittleMaternKernel`s, scaled and added, with ``nu`` of 1 or 2 in 2-D. In 1-D ``nu`` is 0.5, 1.5
            or 2.5, and GPyTorch's `MaternKernel` will do. A ``batch_shape`` gives each output its own hyperparameters.
            A `GMRFKernel` gives way to its base kernel, and supplies the options that are left at their defaults.
        likelihood: a Gaussian likelihood: plain, fixed-noise, or multitask with rank 0.
        mean_module: the prior mean, such as a `LinearMean` for a trend. By default a constant, which starts at zero.
        spacing: the distance between nodes in the units of x, one number or one per axis. By default `fit` chooses it
            from the data; without `fit`, it follows from the kernel and the noise.
        period: for each axis the length after which it repeats, or None: ``(None, 2 * math.pi)`` for a pipe's wall.
        padding: how many lengthscales the lattice reaches past the data.
        mesh: a triangulation to use in place of a lattice: (vertices, triangles), a SciPy ``Delaunay`` or a Matplotlib
            ``Triangulation``. The field is free at its boundary, and about twice as variable there.
        memory_limit: the bytes that a solve may take. Data that would need more are refused. It can be changed later.

    Attributes:
        metadata: any JSON data to keep with the map. Keys that start with "localgrid." are the command line's.

    Example:
        >>> import gpytorch, torch
        >>> import gpytorch_localgrid as lg
        >>> kernel = gpytorch.kernels.ScaleKernel(lg.WhittleMaternKernel(nu=1))
        >>> gp = lg.GMRF(kernel, gpytorch.likelihoods.GaussianLikelihood(), spacing=0.1)
        >>> x = torch.cartesian_prod(torch.linspace(0, 5, 100), torch.linspace(0, 5, 100))
        >>> round(gp.update(x, x.sum(1).sin())(torch.tensor([[0.57, 1.0]])).mean.item(), 1)
        1.0
    """

    _state_keys = frozenset({"options", "domain", "content", "skipped", "metadata"})

    def __init__(
        self,
        covar_module: gpytorch.kernels.Kernel,
        likelihood: gpytorch.likelihoods.Likelihood,
        mean_module: gpytorch.means.Mean | None = None,
        *,
        spacing: float | Sequence[float] | None = None,
        period: float | Sequence[float | None] | None = None,
        padding: float = PADDING,
        mesh: Any = None,
        memory_limit: float = _MEMORY_LIMIT,
    ) -> None:
        super().__init__(covar_module, likelihood, mean_module, memory_limit)
        if own := conversion.gmrf_options(covar_module):
            spacing = own["spacing"] if spacing is None else spacing
            period = own["period"] if period is None else period
            padding = own["padding"] if padding == PADDING else padding
            mesh = own["mesh"] if mesh is None else mesh
            self.memory_limit = own["memory_limit"] if memory_limit == _MEMORY_LIMIT else memory_limit
        self.covar_module = conversion.unwrapped(covar_module)
        self._options = LatticeOptions.read(dims_of(self.covar_module), spacing, period, padding)
        self._domain: Domain | None = mesh_domain(mesh, self._options)  # or the lattice that was chosen for some data
        self._shape()

    @classmethod
    def from_exact_gp(cls, model: gpytorch.models.ExactGP, *, on_features: bool = False, **options: Any) -> Self:
        """A map of a trained model's data, with copies of its kernel, likelihood and mean. The model is not changed.

        Args:
            model: with a `GMRFKernel`, whose nodes the map keeps, or with plain Matern kernels that a map takes. A
                batch of models gives several outputs, which share one set of nodes.
            on_features: accept a model that transforms its inputs, as a deep kernel does. The map is then over what
                reaches the kernel, and its updates and queries must be transformed alike.
            **options: for the constructor, such as `spacing`.

        Returns:
            A new map.

        Raises:
            TypeError: it is no `ExactGP` with training data and a Gaussian likelihood.
            ValueError: a map would answer otherwise than the model, as with an input or outcome transform.
        """
        parts = conversion.take_parts(model, on_features)
        gp = cls(parts.kernel, parts.likelihood, parts.mean, **options)
        batch = gp._read_batch(parts.x, parts.y, parts.noise, False)
        if gp._domain is None and len(batch.x):
            fields = fields_by_output(hyperparameters.float64_copy(gp.covar_module), batch.y.shape[1])
            gp._domain = steady_lattice(gp._options, *layout_from_data(batch.x.cpu().numpy(), gp._options), fields)
        return gp.update(parts.x, parts.y, parts.noise)

    @property
    def spacing(self) -> tuple[float, ...] | None:
        """The distance between nodes on each axis, in the units of x.

        It is None on a mesh, and until the constructor, `fit` or `update` has settled it.
        """
        domain = self._content.domain if self._content else self._domain
        return domain.steps if isinstance(domain, LatticeDomain) else self._options.spacing

    @atomic
    def update(self, x: Any, y: Any, noise: Any = None, *, skip_invalid: bool = False) -> Self:
        """Add measurements, from any source and in any order. A batch that is refused leaves the map as it was.

        Args:
            x: positions, (n, d); in 1-D also (n,). Tensors, arrays and lists will do.
            y: values, (n,) or (n, outputs).
            noise: noise *variances* in place of the likelihood's: one number, (n,) or (n, outputs).
            skip_invalid: leave out rows with NaN, infinity or a noise that is not positive, and count them in
                `num_skipped`. By default they are an error.

        Returns:
            The map itself.

        Raises:
            ValueError: a shape does not fit, or some rows are invalid or outside the mesh.
            MapSizeError: solving the map would take more than `memory_limit`.
            RuntimeError: a hyperparameter has changed since the first data.
        """
        self._warn_if_tracked(x, y, noise)
        batch = self._read_batch(x, y, noise, skip_invalid)
        if len(batch.x):
            content = self._checked_content() or self._new_content(batch.y.shape[1], self._domain)
            content.warn_if_coarse(batch.low, batch.high, batch.resolution, query=False)
            if not content.count:
                content.warn_if_unfit()
            content.add(batch, self.memory_limit)
            self._content = content
        self._skipped += batch.skipped
        return self

    @atomic_merge
    def merge(self, other: "GMRF") -> Self:
        """Add another map's measurements, as if they had been given to this one. The other is left as it is.

        The kernels and nodes must agree: start the other as `copy.deepcopy(gp).reset()`. The noise and a constant or
        linear mean may differ: each measurement keeps the noise it came with, and the result has this map's mean.

        Args:
            other: another `GMRF`.

        Returns:
            The map itself.

        Raises:
            TypeError: the other is of another class.
            ValueError: the maps differ in what they must share, or in their coordinates. The message gives both values.
            MapSizeError: the result would outgrow `memory_limit`.
        """
        if theirs := self._content_to_merge(other):
            adopts = self._domain is None and self._options in (other._options, other._options._replace(spacing=None))
            content = self._checked_content() or self._new_content(
                theirs.outputs, theirs.domain if adopts else self._domain
            )
            if not content.count:
                content.warn_if_unfit()
            content.merge(theirs, self.memory_limit)
            self._content = content
        return self._note_merged(other)

    @exclusive
    def solve(self, progress: Callable[[int, int], object] | None = None) -> Self:
        """Work out the mean and all variances now, which a query would otherwise do.

        Args:
            progress: is called with the outputs done and their number.

        Returns:
            The map itself.
        """
        solutions = content.solutions() if (content := self._checked_content()) else []
        for done, solution in enumerate(solutions, 1):
            solution.covariances  # noqa: B018 (cached)
            if progress:
                progress(done, len(solutions))
        return self

    @exclusive
    def log_marginal_likelihood(self) -> Tensor:
        """The exact log density of all the measurements taken, under the map's prior and noise.

        Returns:
            The sum over all outputs, in float64 and with no gradient; 0 without data.
        """
        total = 0.0
        if content := self._checked_content():
            deviance = sum(solution.deviance().item() for solution in content.solutions())
            total = -(deviance + content.log_noise + content.count * content.outputs * math.log(2 * math.pi)) / 2
        return torch.tensor(total, dtype=torch.float64, device=self._device())

    @exclusive
    def forward(self, x: Any) -> MultivariateNormal:
        """The posterior of the field. Call it as `gp(x)`.

        It is differentiable with respect to x, and later updates do not change it. Samples at (n, d) points come from
        the sparse factor, so a whole raster can be drawn at once.

        Args:
            x: positions, (..., n, d); in 1-D also (n,).

        Returns:
            A `MultivariateNormal` whose mean is (..., n), in the dtype and on the device of x. Several outputs give a
                `MultitaskMultivariateNormal` whose mean is (..., n, outputs). Without data it is the prior.

        Raises:
            ValueError: x has the wrong number of columns, or is not finite.
            RuntimeError: a hyperparameter has changed since the first data.
        """
        content = self._checked_content()
        inputs.check_plain_autograd(x)
        x, points, low, high = self._read_queries(x)
        readings: list[Reading]
        if content and len(points):
            content.warn_if_coarse(low, high, torch.finfo(x.dtype).eps, query=True)
            readings = [GMRFReading(solution, content.domain.local(points)) for solution in content.solutions()]
        else:
            content = content or self._new_content(self._shape()[1] or 1, self._domain)
            covariances = [functools.partial(content.domain.covariance, fields) for fields in content.fields]
            readings = [PriorReading(covariance, content.domain.local(points)) for covariance in covariances]
        mean = torch.stack([reading.mean for reading in readings], 1)
        mean = mean + hyperparameters.mean_values(content.fixed.mean, points)
        return posterior(shaped_like(mean, x, len(readings)), readings, mean.requires_grad, self._lock)

    def _read_batch(self, x: Any, y: Any, noise: Any, skip_invalid: bool) -> inputs.Batch:
        try:
            return super()._read_batch(x, y, noise, skip_invalid)
        except ValueError as error:
            if "input dimensions" not in str(error) or self._content:
                raise
            raise ValueError(
                f"{error} A GMRF's follow from its kernel: lg.WhittleMaternKernel with nu = 1 or 2 is 2-D, and "
                "nu = 0.5, 1.5 or 2.5 is 1-D."
            ) from None

    def _shape(self) -> tuple[int | None, int | None]:
        return len(self._options.period), super()._shape()[1]

    def _new_content(self, outputs: int, domain: Domain | None) -> GMRFContent:
        modules = self._checked_modules()
        fixed = hyperparameters.Hyperparameters(*modules, outputs)
        fields = fields_by_output(fixed.kernel, outputs)
        check_fields(fields[0], self._options, domain)
        domain = domain or self._options.domain_for(fields, fixed.noise)
        return GMRFContent(fixed, domain, outputs, self._parameter_device())

    def _own_state(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        content = self._checked_content()
        domain = content.domain if content else self._domain
        nodes, node_tensors = domain.state() if domain else (None, {})
        summary, tensors = content.state() if content else (None, {})
        options = self._options._asdict() | {"keeps_domain": self._domain is not None}
        return {"options": options, "domain": nodes, "content": summary}, tensors | node_tensors

    def _restore_own(self, settings: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        given, content = settings["options"], None
        options = LatticeOptions.read(dims_of(self.covar_module), *(given[name] for name in LatticeOptions._fields))
        domain = None
        if settings["domain"] is not None or settings["content"]:
            domain = stored_domain(settings["domain"], tensors, len(options.period))
            check_fields(fields_of(self.covar_module), options, domain)
        if domain and settings["content"]:
            outputs = stored_outputs(domain, tensors)
            content = self._new_content(outputs, domain)
            content.restore(settings["content"], tensors)
        self._options, self._domain, self._content = options, domain if given["keeps_domain"] else None, content
