from concurrent.futures import ThreadPoolExecutor

import pytest

from odesim import simulate
from odesim.models.files import parse_model
from odesim.solvers.compiled import cache, kernels, machine

MODEL = "{states: [C, O], start: C, transitions: {C -> O: u, O -> C: %s}, output: O}"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("ODESIM_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def settled(closing):
    kernels.kernel.cache_clear()  # as in a new process
    return simulate(parse_model(MODEL % closing), [1.0, 1.0], 1e3)[1].item()


def test_an_edited_model_never_gets_the_old_kernel(folder):
    assert [settled(3), settled(4)] == pytest.approx([1 / 4, 1 / 5])
    assert len(list(folder.iterdir())) == 2


def test_the_same_equations_read_again_are_not_compiled_again(folder, monkeypatch):
    settled(3)
    monkeypatch.setattr(machine, "optimised", lambda *_: pytest.fail("compiled twice"))
    assert settled(3) == pytest.approx(1 / 4)


def test_a_damaged_kernel_is_replaced(folder):
    settled(3)
    (path,) = folder.iterdir()
    whole = path.read_bytes()
    path.write_bytes(whole[:-100])
    assert settled(3) == pytest.approx(1 / 4)
    assert len(path.read_bytes()) == len(whole)


def test_a_cache_that_cannot_be_written_costs_time_only(folder):
    folder.write_text("a file where the folder should be, which even root cannot write into")
    assert settled(3) == pytest.approx(1 / 4)


def test_writers_that_race_leave_one_whole_entry(folder):
    content = bytes(range(256)) * 4000
    with ThreadPoolExecutor(8) as pool:
        results = list(pool.map(lambda _: cache.fetch("key", lambda: content), range(32)))
    assert all(result == content for result in results)
    assert len(list(folder.iterdir())) == 1
    assert cache.fetch("key", lambda: b"") == content
