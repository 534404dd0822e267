"""``max_depth`` means what it means in ``path`` and ``volpath``."""

import mitsuba as mi
import numpy as np
import pytest
from helpers import (
    DATA,
    MASK,
    assert_agrees,
    first_quick,
    furnace,
    lit_through_glass,
    render,
    room,
    traced_by,
    train,
    under_a_sheet,
)


@pytest.mark.trains
@pytest.mark.parametrize(
    "depths",
    first_quick([
        {"auto": (0, 1, 2, 4, 5, 6, 12, 30), "unbiased": (2, 6, 12)},
        {"unbiased": (0, 1, 4, 5, 30)},
    ]),
)  # fmt: skip
def test_one_cache_serves_every_depth_of_a_white_furnace(depths):
    scene = mi.load_dict(furnace(0.9))
    cache = train(scene)
    for mode in depths:
        spp = 2048 if mode == "unbiased" else 256
        for depth in depths[mode]:
            expected = (1 - 0.9**depth) / (1 - 0.9)
            found = render(scene, cache, spp, mode, max_depth=depth).mean()
            assert found == pytest.approx(expected, rel=0.02), (mode, depth)


@pytest.mark.parametrize("spp", [2, 4, 64])
def test_a_room_agrees_with_path_at_any_sample_count(room_scene, room_cache, spp):
    for depth in (2, 6):
        frames = [render(room_scene, room_cache, spp, max_depth=depth, seed=s) for s in range(4)]
        truth = traced_by("path", room_scene, 256, depth)
        assert np.mean(frames) == pytest.approx(truth.mean(), rel=0.02)


@pytest.mark.slow
def test_passing_a_cut_out_counts_as_it_does_in_path(never_pays):
    scene = mi.load_dict(under_a_sheet(MASK))
    for depth in (3, 4):
        truth = traced_by("path", scene, 4096, depth)
        assert_agrees(render(scene, None, 2048, "unbiased", max_depth=depth), truth, 0.05)


@pytest.mark.trains
@pytest.mark.slow
def test_collisions_count_as_they_do_in_volpath():
    description = room()
    milk = {"type": "homogeneous", "sigma_t": 8.0, "albedo": 0.98}
    description["ball"] |= {"bsdf": {"type": "null"}, "interior": milk, "center": (0, 0.51, 0)}
    scene = mi.load_dict(description)
    cache = train(scene, 150)
    for depth in (2, 6):
        truth = traced_by("volpath", scene, 1024, depth)
        assert_agrees(render(scene, cache, 256, max_depth=depth), truth, 0.05)


def test_a_caustic_needs_the_bounces_of_its_glass():
    scene = mi.load_dict(lit_through_glass())
    shallow, deep = (render(scene, DATA / "format-4.npz", 256, max_depth=d) for d in (3, 12))
    assert_agrees(shallow, traced_by("volpath", scene, 1024, 3), 0.05)
    assert_agrees(deep, render(scene, DATA / "format-4.npz", 256), 0.05)
    assert deep.mean() > 1.05 * shallow.mean()
