import gc
import threading

import jax
import numpy as np
import pytest

from osumcs_jax.common.garbage import collecting_seldom
from osumcs_jax.runtime import executables, lookahead
from osumcs_jax.runtime.devices import computing
from osumcs_jax.runtime.lookahead import look_ahead
from osumcs_jax.runtime.stages import on_host, shaped, stage


@stage
def times(x, factor):
    return factor * x


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(lookahead, "usable_cores", lambda: 2)
    lookahead._compilers.cache_clear()


def test_stages_compile_side_by_side_and_nothing_runs_until_the_real_pass(monkeypatch):
    monkeypatch.setenv("OSUMCS_CACHE", "off")
    both, compile, seen, results = threading.Barrier(2, timeout=60), executables._compile, [], []
    monkeypatch.setattr(executables, "_compile", lambda *given: (both.wait(), compile(*given))[1])

    def chain():
        between = on_host(lambda x: seen.append(x) or x, shaped((3,), float), times(np.ones((1, 3)), 2))
        results.append(times(between, 3))

    with computing():
        look_ahead(chain)
        assert isinstance(results[0], jax.ShapeDtypeStruct) and not seen
        chain()
    assert results[1].dtype == np.float64 and results[1].tolist() == [[6, 6, 6]]


@stage
def constant(x):
    return 1.0


def test_the_real_pass_compiles_nothing_again_after_a_result_made_of_python_floats(monkeypatch):
    monkeypatch.setenv("OSUMCS_CACHE", "off")

    def chain():
        return times(constant(np.ones((1, 3))), 7)

    with computing():
        look_ahead(chain)
        monkeypatch.setattr(executables, "_lower", lambda *_: pytest.fail("It was traced again."))
        assert chain().tolist() == [7]


def test_the_garbage_collector_is_left_as_it_was_found():
    before = gc.get_threshold()
    first, second = collecting_seldom(), collecting_seldom()
    for block in (first, second):
        block.__enter__()
    for block in (first, second):  # As two threads might leave them.
        assert gc.get_threshold() == (200_000, *before[1:]) != before
        block.__exit__(None, None, None)
    assert gc.get_threshold() == before
