"""The interface to machine code checks each call, and keys the cache by itself."""

import gc
import importlib
import math
import sys
import weakref

import numpy as np
import pytest
import torch

from odesim import load_model
from odesim.compiler import Floats, Ints, Pointwise, kernel
from odesim.solvers.compiled import keys
from odesim.solvers.system import system_of


def arguments(power, lanes):
    return {
        "x": Floats("count", lanes),
        "y": Floats("count", lanes, written=True),
        "seen": Ints(lambda lengths: lengths["count"] + 1, written=True, optional=True),
        "offset": float,
    }


@kernel(arguments)
def raised(code, power):
    x, y = (code.args[name].as_lanes() for name in "xy")
    for i in code.range(code.args["count"]):
        y[i] = math.prod([x[i]] * power) + code.spread(code.args["offset"])
        with code.when(code.args["seen"].given):
            code.args["seen"][i + 1] = i


def test_a_kernel_gets_its_lengths_from_its_arrays(lanes):
    x, seen = np.arange(3.0 * lanes).reshape(3, lanes), np.full(4, 9)
    for power, optional in ((2, None), (3, seen)):
        raised(power)(x=x, y=(y := np.empty_like(x)), seen=optional, offset=0.5)
        assert y.tolist() == (x**power + 0.5).tolist()
    assert seen.tolist() == [9, 0, 1, 2]


def test_a_bound_kernel_keeps_its_arrays_and_takes_its_last_numbers_later():
    x, y = np.full((1, 4), 3.0), np.empty((1, 4))
    call, alive = raised(2, 4).bind(x=x, y=y, seen=None), weakref.ref(x)
    del x
    gc.collect()
    call(1.0)
    assert alive() is not None and y.tolist() == [[10] * 4]
    with pytest.raises(TypeError):
        call()


SHARED = np.ones((3, 4))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": np.ones((2, 4), np.float32)}, "float64"),
        ({"x": np.ones((2, 4), ">f8")}, "float64"),
        ({"x": torch.ones(2, 4).double()}, "NumPy"),
        ({"x": None}, "None"),
        ({"x": np.ones(8)}, "2 contiguous axes"),
        ({"x": np.ones((4, 2)).T}, "contiguous"),
        ({"x": np.ones((2, 8))}, "shape"),
        ({"y": np.ones((1, 4))}, r"\(1, 4\), not \(2, 4\)"),
        ({"y": np.frombuffer(bytes(64)).reshape(2, 4)}, "read-only"),
        ({"x": SHARED[:2], "y": SHARED[1:]}, "overlap"),
        ({"seen": np.zeros(2, np.int64)}, "shape"),
        ({"seen": np.zeros(3, np.int32)}, "int64"),
        ({"other": 1}, "takes"),
    ],
)
def test_an_array_that_the_kernel_would_misread_is_refused(change, message):
    given = {"x": np.ones((2, 4)), "y": np.ones((2, 4)), "seen": None, "offset": 0.0}
    with pytest.raises((TypeError, ValueError), match=message):
        raised(2, 4)(**given | change)


def test_details_that_have_no_sure_description_are_refused():
    with pytest.raises(TypeError, match="details"):
        raised(object())


WRITER = """
from odesim.compiler import Floats, kernel
from own_kernels.level import LEVEL

@kernel(lambda details, lanes: {"y": Floats(1, written=True)})
def fill(code, details):
    code.args["y"][0] = LEVEL
"""


def test_an_edit_of_a_module_that_the_writer_imports_never_meets_the_old_code(
    tmp_path, monkeypatch
):
    monkeypatch.setenv("ODESIM_CACHE", str(tmp_path / "cache"))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (package := tmp_path / "own_kernels").mkdir()
    (package / "writer.py").write_text(WRITER)
    for level in (1.0, 2.0, 1.0):
        (package / "level.py").write_text(f"LEVEL = {level}")
        keys._of_module.cache_clear()  # as in a new process
        importlib.import_module("own_kernels.writer").fill(None, 1)(y=(y := np.empty(1)))
        del sys.modules["own_kernels.writer"], sys.modules["own_kernels.level"]
        assert y[0] == level
    assert len(list((tmp_path / "cache").iterdir())) == 2


def test_a_compiled_graph_is_the_module_at_each_point():
    cell, random = load_model("hh"), np.random.default_rng(0)
    points = random.uniform([-90, 0, 0, 0, -5], [40, 1, 1, 1, 5], (9, 5))
    found = Pointwise(system_of(cell).dynamics)(points, np.array(list(cell.values().values())))
    expected = torch.vmap(cell.dynamics)(*map(torch.from_numpy, (points[:, :4], points[:, 4])))
    np.testing.assert_allclose(found, expected.detach(), rtol=1e-11)
