"""The parts of localization.py that follow a long simulated stream: rounding, time and memory."""

import copy
import multiprocessing
import pickle
import statistics
from concurrent.futures import ProcessPoolExecutor

import torch
from common import SimulatedField, header, noise_model, peak_gigabytes, row, stopwatch, unit_kernel
from localization_baselines import FullBelief

import gpytorch_localgrid as lg
from gpytorch_localgrid.models.pitc.belief import Recent

PARTICLES, SUPPORT = 400, 40  # the paper's


def simulated(steps):
    """A figure of eight through a simulated field, and an empty map of it."""
    torch.manual_seed(0)
    angles = 0.05 * torch.arange(steps + 1.0)
    x = torch.stack([3 * angles.sin(), 3 * (2.03 * angles).sin()], 1)
    support = lg.OnlinePITC.greedy_support(unit_kernel(), 6 * torch.rand(1000, 2) - 3, SUPPORT)
    return lg.OnlinePITC(unit_kernel(), noise_model(0.2), support=support), x, SimulatedField(2).measure(x, 0.2)


def stability(options):
    """Slice by slice, against offline PITC solved by an orthogonal factorisation of all the slices at once."""
    gp, x, y = simulated(100_000)
    kernel, queries, taken = gp.covar_module, 6 * torch.rand(200, 2) - 3, 0
    root = torch.linalg.cholesky(kernel(gp.support).to_dense())

    def features(points):
        return torch.linalg.solve_triangular(root, kernel(gp.support, points).to_dense(), upper=False).mT

    header("Steps", "Largest error of the mean", "Largest relative error of the variance", "Bytes")
    for count in (100, 10_000, 100_000):
        for step in range(taken, count, 10):
            gp.update(x[step : step + 10], y[step : step + 10])
        taken, slices = count, x[:count].view(-1, 10, 2)
        rows = features(x[:count]).reshape(-1, 10, SUPPORT)
        blocks = torch.linalg.cholesky(kernel(slices).to_dense() - rows @ rows.mT + gp.likelihood.noise * torch.eye(10))
        white = torch.linalg.solve_triangular(blocks, torch.cat([rows, y[:count].view(-1, 10, 1)], 2), upper=False)
        upper = torch.linalg.qr(torch.cat([white.flatten(0, 1), torch.eye(SUPPORT, SUPPORT + 1)]), mode="r").R
        gains = torch.linalg.solve_triangular(upper[:-1, :-1], features(queries), upper=True, left=False)
        variance, found = 1 - features(queries).square().sum(1) + gains.square().sum(1), gp(queries)
        errors = found.mean - gains @ upper[:-1, -1], found.variance / variance - 1
        row(f"{count:,}", *(error.abs().max().item() for error in errors), f"{gp.nbytes:,}")


@torch.no_grad()
def timed_form(form, late, between):
    """The filter runs with `between` particles and paths, which are repeated up to 400 for the timed steps."""
    fields, x, y = simulated(late + 100)
    motion, done, peaks, filters = lg.IncrementMotion(0.01), 0, {}, {}
    steps = list(zip(x.diff(dim=0) + 0.01 * torch.randn(len(x) - 1, 2), y[1:], strict=True))
    tracker = lg.GPLocalize(fields, motion, x[0], num_particles=between, form=form, num_paths=between)

    def twin():
        observation, repeats = copy.deepcopy(tracker.observation), torch.arange(PARTICLES) % between
        observation.belief = observation.belief.selected(repeats)
        if form == "paths":
            observation.ends = observation.ends[repeats]
        return lg.GPLocalize(observation, motion, tracker.states[repeats])

    def seconds(subject, start, count):
        return stopwatch(lambda: [subject.step(*step) for step in steps[start : start + count]])[0] / count

    for stop in (100, 500, late):
        seconds(tracker, done, stop - done)
        done, filters[stop] = stop, pickle.dumps(twin())
        seconds(twin(), stop, 20)
        peaks[stop] = peak_gigabytes()
    rounds = [{stop: seconds(pickle.loads(filters[stop]), stop, 20) for stop in filters} for _ in range(3)]
    times = {stop: statistics.median(each[stop] for each in rounds) for stop in filters}

    full, paths = pickle.loads(filters[500]), x[1:501] + 0.01 * torch.randn(PARTICLES, 500, 2)
    history = Recent(paths, y[None, 1:501], fields.likelihood.noise.expand(1, 500))
    full.observation.belief = FullBelief(fields, PARTICLES).extended(history)
    return (
        times,
        {stop: len(data) for stop, data in filters.items()},
        peaks,
        seconds(full, 500, 1 if form == "paths" else 5),
    )


def timing(options):
    """400 particles, 400 paths, 40 support points, slices of 10 and one simulated field. Each form has a process."""
    late = options.steps
    header("Form", "Measure", "Step 100", f"Step {late:,}", "Ratio")
    results = {}
    for form in options.forms:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            results[form] = pool.submit(timed_form, form, late, options.between).result()
        names = {"Time, ms": 1e3, "The filter's state, MB": 1e-6, "The process's peak, GB": 1}
        for (name, unit), values in zip(names.items(), results[form], strict=False):
            row(form, name, unit * values[100], unit * values[late], values[late] / values[100])
    header("Form", "Online PITC at step 500, ms", "Full GP, ms", "Ratio")
    for form, (times, _, _, full) in results.items():
        row(form, 1e3 * times[500], f"{1e3 * full:,.0f}", full / times[500])
