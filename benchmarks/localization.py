"""Localization with no surveyed map. The drives are simulated; the WiFi and traffic fields come from real data.

python benchmarks/localization.py wifi|traffic|floor|stability|timing [--data FOLDER] [--paths C] [--forms ...]
"""

import argparse
import math
import statistics
from pathlib import Path

import gpytorch
import numpy as np
import pandas as pd
import torch
from common import header, row
from localization_baselines import SubsetBelief, even, truncated
from localization_costs import PARTICLES, SUPPORT, stability, timing

import gpytorch_localgrid as lg
from gpytorch_localgrid.navigation.unsurveyed import online_fields

SEEDS = range(5)
METHODS = {"Online PITC": None, "SoD-Truncate": truncated, "SoD-Even": even}


def modules(base, count):
    shape = torch.Size([count])
    likelihood = gpytorch.likelihoods.GaussianLikelihood(batch_shape=shape)
    return (
        gpytorch.kernels.ScaleKernel(base, batch_shape=shape),
        likelihood,
        gpytorch.means.ConstantMean(batch_shape=shape),
    )


def fitted(base, x, y):
    """The kernel, likelihood and mean of one field by maximum likelihood, and its exact posterior mean."""
    kernel, likelihood, mean = parts = modules(base, 1)
    kernel.outputscale, likelihood.noise, mean.constant = y.var(), y.var() / 4, y.mean()
    optimizer = torch.optim.LBFGS(
        [each for part in parts for each in part.parameters()], line_search_fn="strong_wolfe", max_iter=200
    )

    def covariance():
        return kernel(x).to_dense()[0] + likelihood.noise[0] * torch.eye(len(x))

    def loss():
        optimizer.zero_grad()
        value = -torch.distributions.MultivariateNormal(mean(x)[0], covariance()).log_prob(y)
        value.backward()
        return value

    with torch.enable_grad():
        optimizer.step(loss)
    weights = torch.linalg.solve(covariance(), y - mean.constant)
    return parts, lambda points: mean.constant + kernel(points, x).to_dense()[0] @ weights


def scales(parts):
    kernel, likelihood, _ = parts
    return kernel.base_kernel.lengthscale.item(), kernel.outputscale.item() ** 0.5, likelihood.noise.item() ** 0.5


def together(singles):
    """The modules of several fields with RBF kernels as one batch."""
    joint = modules(gpytorch.kernels.RBFKernel(batch_shape=torch.Size([len(singles)])), len(singles))
    for module, own in zip(joint, zip(*singles, strict=True), strict=True):
        for parameter, *parts in zip(module.parameters(), *(each.parameters() for each in own), strict=True):
            parameter.copy_(torch.stack(parts).view_as(parameter))
    return joint


def track(fields, motion, start, controls, readings, seed, form="particles", paths=1, subset=None):
    """The estimated states. With `subset`, a baseline takes the place of the online PITC belief."""
    tracker = lg.GPLocalize(
        fields, motion, start, num_particles=PARTICLES, form=form, num_paths=paths, recover=False, seed=seed
    )
    if subset:
        tracker.observation.belief = SubsetBelief(fields, paths if form == "paths" else PARTICLES, subset)
    return torch.stack([tracker.step(*step).state for step in zip(controls, readings, strict=True)])


def spread(values):
    return f"{statistics.mean(values):.2f} ± {statistics.stdev(values):.2f}"


def drive(motion, low, high, seed, steps=421, stride=0.25):
    """Steers for one random waypoint after another. Returns the start, the commands, and where they really led."""
    generator, states, controls = torch.Generator().manual_seed(1000 + seed), [], []

    def anywhere():
        return low + (high - low) * torch.rand(2, generator=generator)

    start, goal = torch.cat([anywhere(), torch.zeros(1)]), anywhere()
    state = start
    while len(states) < steps:
        if (ahead := goal - state[:2]).norm() < 3 * stride:
            goal = anywhere()
            continue
        turn = (math.atan2(ahead[1], ahead[0]) - state[2].item() + math.pi) % (2 * math.pi) - math.pi
        controls.append(torch.tensor([min(max(turn, -0.6), 0.6), stride, 0.0]))
        states.append(state := motion.sample(state[None], controls[-1], generator)[0])
    return start, torch.stack(controls), torch.stack(states)


def wifi(options):
    """As in the paper, each field is an exact GP's mean, and the filter is given that GP's hyperparameters."""
    table = pd.concat([pd.read_csv(options.data / f"wifi/office_{part}.csv") for part in ("train", "test")])
    signals = table.filter(like="RSS").where(lambda values: values > -200)
    spots = signals.groupby([table.X, table.Y])
    x, means = 0.6 * torch.tensor(spots.mean().index.tolist()), torch.tensor(spots.mean().to_numpy())
    noise, missing = torch.tensor(spots.std().mean().to_numpy()), torch.tensor(signals.isna().mean().to_numpy())
    singles, truths = zip(
        *(fitted(gpytorch.kernels.RBFKernel(), x[y.isfinite()], y[y.isfinite()]) for y in means.T), strict=True
    )
    header("Access point", "Lengthscale, m", "Signal std, dB", "Fitted noise std, dB")
    for number, parts in enumerate(singles, 1):
        row(number, *scales(parts))

    motion, low, high, runs = lg.OdometryMotion([0.01, 0.004, 0.01, 0.0001]), x.amin(0), x.amax(0), []
    for seed in SEEDS:
        start, controls, states = drive(motion, low, high, seed)
        torch.manual_seed(seed)
        readings = torch.stack([truth(states[:, :2]) for truth in truths], 1) + noise * torch.randn(len(states), 5)
        runs.append((start, controls, readings.masked_fill(torch.rand(readings.shape) < missing, math.nan), states))
    area = torch.cartesian_prod(*(torch.arange(a, b, 0.3) for a, b in zip(low, high, strict=True)))

    def errors(chosen, blank=False, **settings):
        parts = together([singles[field] for field in chosen])
        fields, found = lg.OnlinePITC(*parts, support=lg.OnlinePITC.greedy_support(parts[0], area, SUPPORT)), []
        for seed, (start, controls, readings, states) in enumerate(runs):
            readings = readings[:, chosen] * (math.nan if blank else 1)
            found.append(
                (track(fields, motion, start, controls, readings, seed, **settings) - states)[:, :2]
                .norm(dim=1)
                .mean()
                .item()
            )
        return found

    exact, reckoned = lg.OdometryMotion(0.0), []
    for start, controls, _, states in runs:
        path = [start[None]]
        for control in controls:
            path.append(exact.sample(path[-1], control, torch.Generator()))
        reckoned.append((torch.cat(path[1:]) - states)[:, :2].norm(dim=1).mean().item())
    header("Mean error, m", *(f"AP {number}" for number in range(1, 6)), "Mean of single fields", "All five")
    row("Dead reckoning", *[""] * 6, spread(reckoned))
    row("The filter with no readings", *[""] * 6, spread(errors([0], blank=True)))
    for form in options.forms:
        for name in options.methods:
            settings = {"form": form, "paths": options.paths, "subset": METHODS[name]}
            single = [] if options.no_singles else [statistics.mean(errors([field], **settings)) for field in range(5)]
            cells = [f"{value:.2f}" for value in (*single, statistics.mean(single))] if single else [""] * 6
            row(f"{name}, {label(form, options)}", *cells, spread(errors(list(range(5)), **settings)))


def label(form, options):
    return f"{options.paths} paths" if form == "paths" else "per particle"


def traffic(options, steps=370):
    """A random walk over the sensors' graph. It reads the speeds of the most varied five minutes, to 1 mph."""
    adjacency = torch.from_numpy(np.loadtxt(options.data / "traffic/los_adj.csv", delimiter=",")).fill_diagonal_(0)
    speeds = torch.tensor(pd.read_csv(options.data / "traffic/los_speed.csv").to_numpy())
    speeds, nodes = speeds[speeds.std(1).argmax()], torch.arange(float(len(adjacency)))[:, None]
    parts, _ = fitted(lg.GraphKernel(adjacency), nodes, speeds)
    header("Lengthscale, edges", "Signal std, mph", "Fitted noise std, mph")
    row(*scales(parts))
    parts[1].noise = parts[1].noise + 1  # the fit has seen the field, but not the vehicle's speedometer
    fields = lg.OnlinePITC(*parts, support=lg.OnlinePITC.greedy_support(parts[0], nodes, SUPPORT))
    motion, runs = lg.GraphMotion(adjacency), []
    for seed in SEEDS:
        generator = torch.Generator().manual_seed(1000 + seed)
        path = [torch.multinomial(adjacency.sum(1), 1, generator=generator).double()[None]]
        for _ in range(steps):
            path.append(motion.sample(path[-1], None, generator))
        visited = torch.cat(path[1:])[:, 0].long()
        runs.append((path[0][0], speeds[visited, None] + torch.randn(steps, 1, generator=generator), visited))

    def errors(fields, blank=False, **settings):
        found = []
        for seed, (start, readings, visited) in enumerate(runs):
            estimates = track(
                fields, motion, start, [None] * steps, readings * (math.nan if blank else 1), seed, **settings
            )
            found.append(motion.distances[estimates[:, 0].long(), visited].mean().item())
        return spread(found)

    header("Method", "Mean error, road segments")
    row("The filter with no readings", errors(fields, blank=True))
    for form in options.forms:
        for name in options.methods:
            row(f"{name}, {label(form, options)}", errors(fields, form=form, paths=options.paths, subset=METHODS[name]))
    surveyed = lg.OnlinePITC(*parts, support=nodes).update(nodes, speeds)
    row("For comparison, a map of the speeds at every sensor", errors(surveyed, form=None))


def floor(options):
    """Real magnetic readings and simulated odometry, with the fields that `online_fields` fits to the log itself."""
    header("Mean error, m", "Dead reckoning", *(label(form, options) for form in options.forms))
    for path in sorted(options.data.glob("magnetic_floor/*_drive.csv")):
        log, truth = pd.read_csv(path), torch.from_numpy(np.loadtxt(path.with_suffix(".truth.tum"))[1:, 1:3])
        x, readings = (torch.tensor(log[names].to_numpy()) for names in (["px", "py"], ["mx", "my", "mz"]))
        run = online_fields(x, readings), lg.IncrementMotion(0.015), x[0], x.diff(dim=0), readings[1:]
        found = [
            spread([(track(*run, seed, form, options.paths) - truth).norm(dim=1).mean().item() for seed in SEEDS[:3]])
            for form in options.forms
        ]
        row(path.stem, f"{(x[1:] - truth).norm(dim=1).mean():.2f}", *found)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (wifi, traffic, floor, stability, timing)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--data", type=Path, default=Path(__file__).resolve().parents[2] / "shared" / "data")
    parser.add_argument("--paths", type=int, default=400)
    parser.add_argument("--forms", nargs="+", choices=["particles", "paths"], default=["particles", "paths"])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--no-singles", action="store_true", help="only all five WiFi fields together")
    parser.add_argument("--steps", type=int, default=10_000, help="the late step of the timing, beyond 500")
    parser.add_argument("--between", type=int, default=20, help="the particles and paths between the timed steps")
    arguments = parser.parse_args()
    with torch.no_grad():
        parts[arguments.part](arguments)
