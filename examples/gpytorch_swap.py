"""Train an ordinary GPyTorch ExactGP on thousands of points, by changing one line of it.

FILE has the columns x, y and value. Without one, depth soundings are simulated.
"""

import common
import gpytorch
import simulation
import torch

import gpytorch_localgrid as lg


class Model(gpytorch.models.ExactGP):
    def __init__(self, x, y):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module = gpytorch.means.ConstantMean()
        kernel = gpytorch.kernels.RBFKernel().initialize(lengthscale=20 / len(x) ** 0.5)  # about six point spacings
        self.covar_module = gpytorch.kernels.ScaleKernel(lg.LocalGridKernel(kernel))  # was ScaleKernel(kernel)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


args = common.arguments(__doc__, value_unit="m")
table = common.read(args.file, "x y value") if args.file else simulation.soundings()
x, y = common.tensors(table, "x y", "value")
test = common.held_out(len(x))

# Standardised data suit the starting values and the learning rate, whatever the file's units.
centre, spread, level, scale = x.mean(0), x.std(0).max(), y.mean(), y.std()
inputs, targets = (x[~test] - centre) / spread, (y[~test] - level) / scale

model = Model(inputs, targets).double()
model.likelihood.noise = 0.1
mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
optimizer = torch.optim.Adam(model.parameters(), lr=0.3, betas=(0.5, 0.9))
for _ in range(30):
    optimizer.zero_grad()
    (-mll(model(inputs), targets)).backward()
    optimizer.step()

pixels = common.raster(x)
with torch.no_grad():
    expected = model.likelihood(model.eval()((x[test] - centre) / spread))
    errors, variances = y[test] - (level + scale * expected.mean), scale**2 * expected.variance
    field = model((pixels.flatten(0, 1) - centre) / spread)
    mean, std = level + scale * field.mean, scale * field.stddev
rmse, covered = common.score("Held out", errors, variances, args.value_unit)

figure, (left, right) = common.panels(args, f"An ExactGP on {len(inputs):,} points", ["Mean", "Uncertainty"])
common.paint(left, pixels, mean, f"value ({args.value_unit})")
common.paint(right, pixels, std, f"standard deviation ({args.value_unit})", cmap="magma", norm="log")
common.save(figure, args)
