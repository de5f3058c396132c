"""What every map model promises. A model's tests subclass `MapContract` and say how to build it."""

import copy
import gc
import io
import pickle
import warnings
import weakref

import numpy as np
import pytest
import torch

import gpytorch_localgrid as lg

from .interrupts import beside, interrupted
from .reference import BATCH, STREAMED, assert_alike, tensor, uniform

SAME = (1e-7, 1e-7)


class MapContract:
    """The models under test have a lengthscale of about 1, a prior variance of about 1 and a zero mean."""

    dims = 2
    span = 6.0
    elsewhere = SAME  # how far a measurement far away may move the answers
    new_ground = 6.0  # how far beyond the mapped area it can take measurements in these tests
    joint = True  # whether its posterior has a joint covariance

    def build(self):
        raise NotImplementedError

    def build_at(self, origin):
        """For a survey that starts there. Only a model with bounds or a support set needs to know."""
        return self.build()

    def measure(self, x):
        return torch.sin(x.sum(-1)) + 0.1 * torch.randn(len(x), dtype=x.dtype)

    def raised(self, x):
        """Measurements well above what the map holds there."""
        return self.measure(x) + 3

    def survey(self, count=200):
        x = uniform(count, [self.span] * self.dims)
        return x, self.measure(x)

    def mapped(self, count=200):
        gp = self.build()
        gp.update(*self.survey(count))
        return gp

    @pytest.fixture
    def queries(self):
        return uniform(25, [self.span] * self.dims)

    def test_far_from_the_data_it_is_the_prior(self):
        far = tensor([[60.0], [-1e6], [1e25]]).expand(-1, self.dims)
        posterior, prior = self.mapped()(far), self.build()(far)
        torch.testing.assert_close(posterior.mean, prior.mean, atol=1e-6, rtol=0)
        torch.testing.assert_close(posterior.variance, prior.variance, atol=0, rtol=1e-4)

    def test_there_is_no_jump_on_the_way_out(self):
        line = torch.full((3000, self.dims), self.span / 2, dtype=torch.float64)
        line[:, 0] = torch.linspace(0, self.span + 12, len(line))
        posterior = self.mapped()(line)
        for values in (posterior.mean, posterior.stddev):
            assert values.diff(n=2, dim=0).abs().max() < 2e-3

    def test_an_answer_does_not_depend_on_the_other_queries(self, queries):
        gp = self.mapped()
        together = gp(torch.cat([queries, queries + 500]))
        for row in range(8):
            alone = gp(queries[row : row + 1])
            torch.testing.assert_close(alone.mean[0], together.mean[row], atol=1e-9, rtol=1e-9)
            torch.testing.assert_close(alone.variance[0], together.variance[row], atol=0, rtol=1e-7)

    def test_no_points(self, queries):
        gp, (x, y) = self.build(), self.survey()
        gp.update(x[:0], y[:0])
        assert gp.num_points == 0
        assert gp(queries).mean.abs().max() == 0
        gp.update(x, y)
        before = copy.deepcopy(gp)
        gp.update(x[:0], y[:0])
        assert_alike(gp, before, queries, SAME)
        assert len(gp(queries[:0]).mean) == len(gp(queries[:0]).variance) == 0

    def test_one_point_lowers_the_variance_there(self):
        gp, (x, y) = self.build(), self.survey(1)
        before = gp(x).variance
        gp.update(x, y)
        assert (gp(x).variance < 0.1 * before).all()

    @pytest.mark.parametrize(
        "convert", [torch.Tensor.numpy, torch.Tensor.tolist, torch.Tensor.long, lambda t: t.numpy().astype(int)]
    )
    def test_arrays_lists_and_integers(self, convert, queries):
        x, y = (values.round() for values in self.survey(30))
        gp, reference = self.build(), self.build()
        gp.update(convert(x), convert(y))
        reference.update(x, y)
        assert_alike(gp, reference, queries, SAME)
        torch.testing.assert_close(gp(convert(x)).mean, reference(x).mean)

    def test_results_have_the_dtype_of_the_query(self, queries):
        gp = self.build()
        gp.update(*(values.float() for values in self.survey()))
        posterior = gp(queries.float())
        assert posterior.mean.dtype == posterior.variance.dtype == torch.float32
        torch.testing.assert_close(posterior.mean.double(), gp(queries).mean, atol=1e-5, rtol=0)

    def test_casting_the_model_keeps_the_map_in_float64(self, queries):
        gp = self.mapped()
        assert_alike(copy.deepcopy(gp).float(), gp, queries, SAME)

    def test_order_and_batching_do_not_matter(self, queries):
        x, y = self.survey(80)
        whole, streamed, uneven = self.build(), self.build(), self.build()
        whole.update(x, y)
        for row in range(len(x)):
            streamed.update(x[row : row + 1], y[row : row + 1])
            streamed(x[row : row + 1])
        for rows in torch.randperm(len(x)).split([1, 40, 3, 25, 11]):
            uneven.update(x[rows], y[rows])
            uneven(queries[:2])
        assert streamed.num_points == uneven.num_points == len(x)
        assert_alike(streamed, whole, queries, STREAMED)
        assert_alike(uneven, whole, queries, STREAMED)

    def test_merging_equals_updating(self, queries):
        x, y = self.survey()
        whole, first, second = self.build(), self.build(), self.build()
        for gp, rows in ((whole, slice(None)), (first, slice(120)), (second, slice(120, None))):
            gp.update(x[rows], y[rows])
            gp(queries)
        untouched = copy.deepcopy(second)
        first.merge(second)
        assert first.num_points == len(x)
        assert_alike(first, whole, queries, BATCH)
        assert_alike(second, untouched, queries, SAME)
        assert_alike(self.build().merge(second).merge(self.build()), second, queries, BATCH)

    def test_only_another_map_of_its_kind_is_merged(self):
        gp = self.mapped(5)
        with pytest.raises(ValueError, match="itself"):
            gp.merge(gp)
        with pytest.raises(TypeError, match=f"Only another {type(gp).__name__}"):
            gp.merge(gp.covar_module)
        assert gp.num_points == 5

    def test_counts_and_bounds_add_up_and_are_reset(self):
        gp, other, (x, y) = self.build(), self.build(), self.survey(7)
        x[-1] = np.nan
        assert gp.update(x[:3], y[:3]).merge(other.update(x[3:], y[3:], skip_invalid=True)) is gp
        assert (gp.num_points, gp.num_skipped) == (6, 1)
        assert gp.bounds.equal(torch.stack(x[:-1].aminmax(dim=0)))
        assert gp.reset() is gp
        assert (gp.num_points, gp.num_skipped, gp.nbytes, gp.bounds) == (0, 0, 0, None)

    @pytest.mark.parametrize("count", [1, 20])
    def test_neither_data_nor_graphs_are_kept(self, count):
        gp, (x, y) = self.mapped(), self.survey(count)
        x.requires_grad_()
        y = y + 0 * x[:, 0].mean()
        with pytest.warns(UserWarning, match="wrong sign"):
            gp.update(x, y)
        assert not gp(x.detach()).mean.requires_grad
        references = weakref.ref(x), weakref.ref(y)
        del x, y
        gc.collect()
        assert [reference() for reference in references] == [None, None]

    def test_a_dropped_gradient_warns_once_at_the_line_that_drops_it(self):
        gp, (x, y) = self.mapped(5), self.survey(1)
        with warnings.catch_warnings(record=True, action="always") as caught:
            with torch.no_grad():
                gp.update(x, y.requires_grad_())
            assert not caught
            gp.update(x, y).update(x, y)
        assert [(each.category, each.filename) for each in caught] == [(UserWarning, __file__)]

    @pytest.mark.parametrize("change", ["point", "new point", "batch", "merge", "load", "query"])
    def test_ctrl_c_leaves_the_map_as_before_or_as_after(self, change, queries):
        base, (x, _) = self.mapped(20), self.survey(12)
        x[-1] += self.new_ground
        y, queries = self.raised(x), torch.cat([queries[:2], x[:1], x[-1:]])
        other = self.build().update(x, y)
        state = other.state_dict()
        changes = {
            "point": lambda gp: gp.update(x[:1], y[:1]),
            "new point": lambda gp: gp.update(x[-1:], y[-1:]),
            "batch": lambda gp: gp.update(x, y),
            "merge": lambda gp: gp.merge(other),
            "load": lambda gp: gp.load_state_dict(state),
            "query": lambda gp: gp(queries).variance,
        }
        if change != "query":
            base(queries)
        after = copy.deepcopy(base)
        changes[change](after)
        expected = {gp.num_points: (gp, gp(queries)) for gp in (copy.deepcopy(base), after)}
        for gp in interrupted(lambda: copy.deepcopy(base), changes[change]):
            like, answer = expected[gp.num_points]
            assert_alike(gp, lambda _: answer, queries, (0.02, 1e-6))  # noqa: B023
            assert gp.bounds.equal(like.bounds)
            assert gp.nbytes == like.nbytes

    def test_one_thread_updates_while_others_ask_and_copy(self, queries):
        gp, alone, (x, y) = self.mapped(0), self.mapped(0), self.survey(24)

        def stream(gp):
            for rows in torch.arange(len(x)).split([1] * 6 + [12] + [1] * 6):
                gp.update(x[rows], y[rows])

        def ask():
            for at in (queries[:1], queries[:3]):
                assert (gp(at).variance > 0).all()

        beside(lambda: stream(gp), ask, lambda: pickle.loads(pickle.dumps(gp)))
        stream(alone)
        assert gp.num_points == len(x)
        assert_alike(gp, alone, queries, STREAMED)

    def test_a_query_runs_under_torch_compile(self, queries):
        def total(at):
            posterior = gp(2 * at)
            return (posterior.mean + posterior.stddev).sum()

        gp, at = self.mapped(30), (queries[:5] / 2).requires_grad_()
        torch.compiler.reset()
        found, expected = torch.compile(total, backend="eager")(at), total(at)
        torch.testing.assert_close(found, expected)
        torch.testing.assert_close(*(torch.autograd.grad(each, at) for each in (found, expected)))

    def test_size_does_not_follow_the_number_of_points(self):
        gp = self.mapped(2000)
        before = gp.nbytes
        gp.update(*self.survey(8000))
        assert gp.nbytes < 1.1 * before

    @pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda gp: pickle.loads(pickle.dumps(gp))])
    def test_copies_are_independent(self, duplicate, queries):
        gp = self.mapped()
        gp.update(*self.survey(1))
        before = gp(queries[:1]).mean, gp(queries[:1]).variance
        twin = duplicate(gp)
        assert_alike(twin, gp, queries, SAME)
        twin.update(queries[:1], self.raised(queries[:1]))
        torch.testing.assert_close((gp(queries[:1]).mean, gp(queries[:1]).variance), before)
        assert (twin(queries[:1]).mean > before[0] + 0.05).all()

    @pytest.mark.parametrize("count", [1, 25])
    def test_a_posterior_is_not_changed_by_later_updates(self, count, queries):
        gp, queries = self.mapped(), queries[:count]
        expected, lazy = copy.deepcopy(gp)(queries).variance, gp(queries)
        gp.update(queries, self.measure(queries))
        torch.testing.assert_close(lazy.variance, expected, atol=0, rtol=1e-9)
        assert (gp(queries).variance < expected).all()

    @pytest.mark.parametrize("held", [0, 5, 400])
    def test_state_dict_replaces_whatever_was_there(self, held, queries):
        source, target, file = self.mapped(), self.mapped(held), io.BytesIO()
        target(queries).variance  # noqa: B018
        torch.save(source.state_dict(), file)
        file.seek(0)
        target.load_state_dict(torch.load(file, weights_only=True))
        assert target.num_points == source.num_points
        assert_alike(target, source, queries, SAME)

    def test_state_dict_of_an_empty_map_empties_it(self, queries):
        gp = self.mapped()
        gp.load_state_dict(self.build().state_dict())
        assert_alike(gp, self.build(), queries, SAME)

    def test_a_saved_map_answers_and_goes_on_alike(self, queries, tmp_path):
        gp = self.mapped()
        gp.update(*self.survey(1))
        lg.save(gp, tmp_path / "map.lgm")
        loaded = lg.load(tmp_path / "map.lgm")
        assert_alike(loaded, gp, queries, SAME)
        more = self.survey(30)
        gp.update(*more)
        loaded.update(*more)
        assert loaded.num_points == gp.num_points
        assert_alike(loaded, gp, queries, (1e-5, 1e-7))

    def test_every_changed_hyperparameter_is_noticed(self, queries):
        gp = self.mapped()
        before = gp(queries).mean
        for parameter in gp.parameters():
            original = parameter.detach().clone()
            parameter.data += 0.01
            for use in (lambda: gp(queries), lambda: gp(queries[:1]), lambda: gp.update(*self.survey(1))):
                with pytest.raises(RuntimeError, match=r"reset\(\)"):
                    use()
            parameter.data.copy_(original)
        torch.testing.assert_close(gp(queries).mean, before)

    @pytest.mark.filterwarnings("ignore:Somewhere the (data|labels)")
    def test_noise_over_many_orders_of_magnitude(self, queries):
        gp, (x, y) = self.build(), self.survey(100)
        gp.update(x, y, noise=torch.logspace(-9, 6, len(x), dtype=torch.float64))
        posterior = gp(torch.cat([queries, x]))
        assert posterior.mean.isfinite().all()
        assert (posterior.variance > 0).all()

    @pytest.mark.filterwarnings("ignore:Somewhere the (data|labels)")
    def test_a_parked_sensor(self, queries):
        gp = self.build()
        x = queries[:1].expand(20_000, -1)
        y = self.measure(x)
        gp.update(x.float(), y.float())
        posterior = gp(queries)
        assert (posterior.variance > 0).all()
        torch.testing.assert_close(posterior.mean[0], y.mean(0), atol=0.01, rtol=0)

    def test_centimetres_survive_at_earth_centred_coordinates(self, queries, tmp_path):
        (x, y), origin = self.survey(), tensor([6_378_137.0, 5_412_345.0, -4e6])[: self.dims]
        near, far = self.build(), self.build_at(origin)
        near.update(x, y)
        far.update(x + origin, y)
        lg.save(far, tmp_path / "map.lgm")
        far = lg.load(tmp_path / "map.lgm")
        steps = [gp(at + 0.01).mean - gp(at).mean for gp, at in ((near, queries), (far, queries + origin))]
        assert (steps[1] - steps[0]).norm() < 0.1 * steps[0].norm()

    def test_float32_that_is_too_coarse_warns(self):
        x, y = self.survey()
        with pytest.warns(lg.AccuracyWarning, match="float64"):
            self.build_at(5e6).update((x + 5e6).float(), y)

    @pytest.mark.parametrize("value", [np.nan, np.inf, -3.4e38])
    @pytest.mark.parametrize("field", ["x", "y", "noise"])
    def test_invalid_rows_are_named_or_skipped(self, field, value, queries):
        gp, (x, y) = self.mapped(), self.survey(30)
        clean, batch = copy.deepcopy(gp), {"x": x, "y": y, "noise": torch.full((30,), 0.01, dtype=torch.float64)}
        batch[field][[4, 17]] = value
        with pytest.raises(ValueError, match=f"{field} is .* rows 4, 17"):
            gp.update(**batch)
        with pytest.raises(ValueError, match="row 0"):
            gp.update(**{name: values[4:5] for name, values in batch.items()})
        assert gp.num_points == clean.num_points
        assert_alike(gp, clean, queries[:5], SAME)

        gp.update(**batch, skip_invalid=True)
        clean.update(**{name: np.delete(values.numpy(), [4, 17], 0) for name, values in batch.items()})
        assert (gp.num_skipped, gp.num_points) == (2, clean.num_points)
        assert_alike(gp, clean, queries[:5], SAME)

    def test_an_invalid_query_is_named(self, queries):
        gp = self.mapped()
        queries[3, 0] = np.nan
        for rows, name in ((slice(None), "row 3"), (slice(3, 4), "row 0")):
            with pytest.raises(ValueError, match=name):
                gp(queries[rows])

    def test_wrong_shapes_are_refused(self):
        gp, (x, y) = self.mapped(), self.survey(10)
        with pytest.raises(ValueError, match="10 points"):
            gp.update(x, y[:9])
        with pytest.raises(ValueError, match="input dimensions"):
            gp.update(torch.cat([x, x], 1), y)
        with pytest.raises(ValueError, match="input dimensions"):
            gp(torch.cat([x, x], 1)[:1])
        with pytest.raises(ValueError, match="noise must be"):
            gp.update(x, y, noise=torch.ones(7))
        assert gp.num_points == 200

    def test_a_far_outlier_costs_one_patch(self, queries):
        gp = self.mapped()
        gp(queries)
        before = copy.deepcopy(gp)
        gp.update(queries[:1] + 1e8, self.measure(queries[:1]))
        assert gp.nbytes < 2.5 * before.nbytes
        assert_alike(gp, before, queries, self.elsewhere)

    def test_a_map_too_large_is_refused_with_its_size(self, queries):
        gp, (x, y) = self.mapped(), self.survey(100_000)
        gp.memory_limit, before = 1e8, copy.deepcopy(gp)
        with pytest.raises(lg.MapSizeError, match=r"about [\d.,]+ [MGT]B"):
            gp.update(x * 1e7, y)
        assert (gp.nbytes, gp.num_points) == (before.nbytes, before.num_points)
        assert_alike(gp, before, queries, SAME)

    def test_gradients_after_inference_mode(self, queries):
        with torch.inference_mode():
            data = self.survey()
        gp = self.build()
        with torch.inference_mode():
            gp.update(*data)
            gp(queries).variance, gp(queries[:1]).variance
        for count in (1, 30):
            at = queries[:count].clone().requires_grad_()
            posterior = gp(at)
            total = posterior.mean.sum() + posterior.variance.sum()
            gp.update(*self.survey(count))
            assert torch.autograd.grad(total, at)[0].abs().min() > 0

    def test_a_copy_made_under_inference_mode_goes_on_outside_it(self, queries):
        gp, more = self.mapped(30), self.survey(20)
        with torch.inference_mode():
            gp(queries[:2]).variance  # noqa: B018
            twin = copy.deepcopy(gp)
        assert_alike(twin.update(*more), gp.update(*more), queries[:3], SAME)

    def test_the_default_device_is_never_used(self, queries):
        gp, reference, (x, y) = self.build(), self.build(), self.survey()
        reference.update(x, y)
        with torch.device("meta"):
            gp.update(x[1:], y[1:])
            gp.update(x[:1], y[:1])
            posterior = gp(queries)
            variance = posterior.variance
        torch.testing.assert_close(variance, reference(queries).variance)

    def test_on_another_device(self, device, queries, tmp_path):
        gp, other, batches = self.mapped(), self.mapped(30), [self.survey(), self.survey(1)]

        def use(gp, device):
            for batch in batches:
                gp.update(*(values.to(device) for values in batch))(batch[0][:1].to(device))
            at = queries.to(device, copy=True).requires_grad_()
            posterior = gp.merge(other).solve()(at)
            slope = torch.autograd.grad((posterior.mean + posterior.variance).sum(), at)[0]
            return posterior.mean, posterior.stddev, slope, *([posterior.covariance_matrix] if self.joint else [])

        moved = copy.deepcopy(gp).to(device)
        found, expected = use(moved, device), use(gp, "cpu")
        assert {part.device for part in (*found, moved.bounds)} == {device}
        torch.testing.assert_close([part.cpu() for part in found], expected, atol=2e-3, rtol=1e-3)
        lg.save(moved, tmp_path / "map.lgm")
        for twin in (moved, lg.load(tmp_path / "map.lgm")):
            assert_alike(twin, gp, queries)
