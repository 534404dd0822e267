import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
from drjit import nn
from hypothesis import given
from hypothesis import strategies as st

from neural_radiosity.nn import mlp
from neural_radiosity.nn.field import contract
from neural_radiosity.nn.grid import GridLevel, HashGrid, cube_corners, simplex_corners
from neural_radiosity.nn.mixture import LOBES, OUTPUTS_PER_LOBE, Mixture
from neural_radiosity.nn.networks import EDGE_ASPECT, edge_levels

seeds = st.integers(0, 2**32 - 1)


def random_network(seed, sizes=(5, 8, 8, 3), count=37):
    rng = np.random.default_rng(seed)
    layers = [rng.normal(size=shape).astype(np.float32) for shape in mlp.layer_shapes(sizes)]
    return layers, rng.normal(size=(sizes[0], count)).astype(np.float32)


def numpy_mlp(layers, x, leak=0.0):
    for depth, layer in enumerate(layers):
        x = layer[:, :-1] @ (np.where(x > 0, x, leak * x) if depth else x) + layer[:, -1:]
    return x


@given(seeds, st.sampled_from([0.0, 0.1]))
def test_every_mlp_evaluation_equals_numpy(seed, leak):
    layers, x = random_network(seed)
    tensors, inputs = [mi.TensorXf(layer) for layer in layers], [mi.Float(row) for row in x]
    expected = numpy_mlp(layers, x, leak)
    assert np.allclose(mlp.evaluate_fused(tensors, inputs, leak), expected, atol=1e-4)
    assert np.allclose(mlp.evaluate_batched(tensors, [mi.TensorXf(x)], leak), expected, atol=1e-4)
    half = mlp.evaluate_batched(tensors, [mi.TensorXf(x)], leak, half=True)
    assert np.allclose(half, expected, atol=0.005 * np.abs(expected).max())
    looped = mlp.looped_product(tensors[0], [*inputs, mi.Float(1)])
    assert np.allclose(looped, numpy_mlp(layers[:1], x), atol=1e-4)


@pytest.mark.parametrize(("leak", "count"), [(0.0, 37), (0.1, 301)])  # one chunk, and three
def test_mlp_gradient_equals_finite_differences(leak, count):
    layers, x = random_network(0, count=count)
    tensors = [mi.TensorXf(layer) for layer in layers]
    dr.enable_grad(tensors)
    blocks = [mi.TensorXf(x[:2]), mi.TensorXf(x[2:])]
    dr.backward(sum(mlp.evaluate_batched(tensors, blocks, leak)))
    for depth, layer in enumerate(layers):
        for index in np.ndindex(layer.shape):
            nudged = [each.astype(np.float64) for each in layers]
            before = numpy_mlp(nudged, x, leak).sum()
            nudged[depth][index] += 1e-6
            slope = (numpy_mlp(nudged, x, leak).sum() - before) / 1e-6
            assert np.array(tensors[depth].grad)[index] == pytest.approx(slope, rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("corners", [simplex_corners, cube_corners])
@given(point=st.tuples(*[st.floats(0, 1, width=32)] * 3))
def test_interpolation_reproduces_linear_functions(corners, point):
    t = mi.Point3f(point)
    dr.make_opaque(t)
    pairs = [(np.ravel([np.ravel(c) for c in corner]), weight[0]) for corner, weight in corners(t)]
    assert min(weight for _, weight in pairs) > -1e-6
    assert sum(weight for _, weight in pairs) == pytest.approx(1, abs=1e-6)
    assert np.allclose(sum(corner * weight for corner, weight in pairs), point, atol=1e-6)


def encode(grid, table, positions, back=False):
    position = mi.Point3f(np.ascontiguousarray(positions.T, np.float32))
    lookups = [(position, mi.Bool(True))] * len(grid.levels)
    return np.array(grid(mi.Float(table), lookups, mi.Vector3f(0), mi.Bool(back)))


def test_trilinear_grid_equals_drjit_hash_grid():
    grid = HashGrid((GridLevel.cubic(7, 2**13),), 2, "trilinear", 0.0)  # 16 a side, both faces
    theirs = nn.HashGridEncoding(
        mi.Float, 3, n_levels=1, base_resolution=16, align_corners=True, init_scale=1.0
    )
    positions = np.random.default_rng(0).uniform(-1, 1, (200, 3))
    expected = theirs(mi.Point3f(np.ascontiguousarray((positions.T + 1) * 7 / 15, np.float32)))
    table = np.tile(np.array(theirs.data), 2)
    assert np.allclose(encode(grid, table, positions), expected, atol=1e-4)


@pytest.mark.parametrize("interpolation", ["simplex", "trilinear"])
def test_grid_is_continuous_and_keeps_the_two_faces_apart(interpolation):
    dense, hashed = GridLevel.cubic(3, 2**12), GridLevel.cubic(40, 2**12)
    grid = HashGrid((dense, hashed, GridLevel((2, 20, 1), 2**12)), 4, interpolation, 0.75)
    table = np.random.default_rng(0).random(grid.parameter_count, np.float32)
    line = np.linspace([-0.9, 0.7, -0.3], [0.8, -0.6, 0.9], 20_000)
    front = encode(grid, table, line)
    assert np.abs(np.diff(front)).max() < 0.02
    assert np.abs(front - encode(grid, table, line, back=True)).mean(axis=1).min() > 0.05


@pytest.mark.parametrize("interpolation", ["simplex", "trilinear"])
def test_the_grid_as_a_matrix_equals_the_fused_one(interpolation):
    levels = GridLevel.cubic(3, 2**12), GridLevel.cubic(40, 2**12), GridLevel((2, 20, 1), 2**12)
    grid, rng = HashGrid(levels, 4, interpolation, 0.75), np.random.default_rng(0)
    table = mi.Float(rng.random(grid.parameter_count, np.float32))
    *points, normal = (mi.Point3f(np.float32(rng.uniform(-1, 1, (3, 50)))) for _ in range(4))
    *masks, back = (mi.Bool(rng.random(50) < 0.7) for _ in range(4))
    inputs = table, list(zip(points, masks, strict=True)), mi.Vector3f(normal), back
    assert np.allclose(grid.matrix(*inputs), np.array(grid(*inputs)), atol=1e-5)


@pytest.mark.parametrize("table_size", [2**10, 2**16])
@pytest.mark.parametrize("thin_axis", range(3))
def test_an_edge_level_varies_quickly_along_one_axis_only(table_size, thin_axis):
    grid = HashGrid((edge_levels(4 * EDGE_ASPECT, table_size)[thin_axis],), 4, "trilinear", 0.75)
    rng = np.random.default_rng(0)
    table, points = rng.random(grid.parameter_count, np.float32), rng.uniform(-0.9, 0.9, (4000, 3))
    here = encode(grid, table, points)
    slopes = [np.abs(encode(grid, table, points + step) - here).mean() for step in np.eye(3) / 2000]
    assert slopes[thin_axis] / np.delete(slopes, thin_axis) == pytest.approx(EDGE_ASPECT, rel=0.15)


@given(st.floats(-1e6, 1e6), st.floats(1e-2, 10))
def test_contraction_is_bounded_and_keeps_order(x, gap):
    low, high = np.array(contract(mi.Vector3f(mi.Float(np.float32([x, x + gap * (1 + abs(x))])))).x)
    assert -1 <= low <= high <= 1
    assert abs(x) > 1e3 or low < high


@pytest.mark.parametrize("seed", [0, 1])
def test_guide_sampler_passes_the_chi_square_test(seed):
    outputs = np.random.default_rng(seed).normal(size=(LOBES, OUTPUTS_PER_LOBE))
    outputs[:, 1] = np.linspace(-6, 4, LOBES)  # from the lower clamp to a tight lobe
    mixture = Mixture.from_outputs([mi.Float(value) for value in outputs.ravel().tolist()])
    test = mi.chi2.ChiSquareTest(
        mi.chi2.SphericalDomain(),
        mixture.sample,
        mixture.pdf,
        res=41,
        ires=16,
    )
    assert test.run(0.01, quiet=True), test.messages


@pytest.mark.parametrize("each", [1, 3, pytest.param(16, marks=pytest.mark.slow)])
@given(seed=seeds)
def test_a_weighted_sum_has_the_value_and_gradient_of_the_plain_one(seed, each):
    rng, lanes = np.random.default_rng(seed), 5
    raw = rng.normal(size=(LOBES * OUTPUTS_PER_LOBE, lanes)).astype(np.float32)
    directions = dr.normalize(mi.Vector3f(rng.normal(size=(3, lanes * each)).astype(np.float32)))
    weights = mi.Float(rng.normal(size=lanes * each).astype(np.float32))

    def plain(outputs):
        repeated = Mixture.from_outputs([dr.repeat(output, each) for output in outputs])
        return dr.block_sum(weights * repeated.pdf(directions), each)

    def fast(outputs):
        return Mixture.from_outputs(outputs).weighted_sum(directions, weights)

    results = []
    for function in (plain, fast):
        outputs = [mi.Float(row) for row in raw]
        dr.enable_grad(outputs)
        value = function(outputs)
        dr.backward(value)
        results.append(np.array([dr.detach(value), *dr.grad(outputs)]))
    assert np.allclose(*results, rtol=1e-3, atol=1e-4)
