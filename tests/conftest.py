import gc
import os

import drjit as dr
import mitsuba as mi
import pytest
from helpers import room, train
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")
if "PYTEST_XDIST_WORKER" in os.environ:
    dr.set_thread_count(1)  # idle threads would spin on the other worker's core


@pytest.fixture(autouse=True)
def variant():
    mi.set_variant("llvm_ad_rgb")
    gc.collect()  # Dr.Jit compiles every living object into a kernel, an earlier test's too


@pytest.fixture(scope="session")
def room_cache_file(tmp_path_factory):
    """A well trained cache of ``room()``."""
    mi.set_variant("llvm_ad_rgb")
    path = tmp_path_factory.mktemp("cache") / "room.npz"
    train(mi.load_dict(room())).save(path)
    return path


@pytest.fixture
def room_cache(room_cache_file):
    from neural_radiosity import RadianceCache

    return RadianceCache.load(room_cache_file)


@pytest.fixture
def room_scene():
    return mi.load_dict(room())
