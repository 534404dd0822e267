import gc
import os
import shutil
from dataclasses import replace

import drjit as dr
import mitsuba as mi
import pytest
from helpers import DATA, VARIANT, in_our_backend, room
from hypothesis import settings

from neural_radiosity import RadianceCache, budget
from neural_radiosity.camera.modes import MODES
from neural_radiosity.cli import arguments
from neural_radiosity.train import Trainer

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")
if "PYTEST_XDIST_WORKER" in os.environ:
    dr.set_thread_count(1)  # idle threads would spin on the other worker's core


def pytest_collection_modifyitems(items):
    for item in items:
        if "room_cache_file" in item.fixturenames:
            item.add_marker("trains")


def pytest_collection_finish():
    gc.freeze()  # the collection before each test then skips the imported modules


@pytest.fixture(autouse=True)
def only_marked_tests_train(request, monkeypatch):
    if request.node.get_closest_marker("trains") is None:
        monkeypatch.setattr(Trainer, "step", lambda _: pytest.fail("Mark this test with 'trains'."))


@pytest.fixture(autouse=True)
def variant(monkeypatch):
    """Commands, examples and the manual name LLVM variants, and get those under test."""
    set_variant = mi.set_variant
    monkeypatch.setattr(mi, "set_variant", lambda *names: set_variant(*map(in_our_backend, names)))
    monkeypatch.setattr(arguments, "DEFAULT_VARIANT", VARIANT)
    mi.set_variant(VARIANT)
    gc.collect()  # Dr.Jit compiles every living object into a kernel, an earlier test's too


@pytest.fixture
def uncorrected(monkeypatch):
    """Frames show the cache as it is. Their correction would hide its faults."""
    monkeypatch.setitem(MODES, "auto", replace(MODES["auto"], checked=False))


@pytest.fixture
def never_pays(monkeypatch):
    """Without a budget or a cache, frames are traced, however slow the machine is."""
    monkeypatch.setattr(budget, "BREAK_EVEN", float("inf"))


@pytest.fixture
def room_cache_file(tmp_path_factory):
    """A copy of the stored result of ``train(mi.load_dict(room()), batch_size=1024)``."""
    return shutil.copy(DATA / "room.npz", tmp_path_factory.mktemp("cache") / "room.npz")


@pytest.fixture
def room_cache(room_cache_file):
    return RadianceCache.load(room_cache_file)


@pytest.fixture
def room_scene():
    return mi.load_dict(room())
