import threading

import numpy as np
import pytest

from osumcs_jax.runtime import executables, rehearsal
from osumcs_jax.runtime.compiling import kernel
from osumcs_jax.runtime.devices import computing
from osumcs_jax.runtime.rehearsal import rehearsed

X = np.ones((1, 3))


@kernel(static=("factor",))
def times(x, factor):
    return factor * x


@pytest.fixture(autouse=True)
def nothing_stored(monkeypatch):
    monkeypatch.setenv("OSUMCS_CACHE", "off")
    monkeypatch.setattr(rehearsal, "usable_cores", lambda: 2)


def test_kernels_compile_side_by_side_and_made_up_numbers_never_get_out(monkeypatch):
    both, compile, passes = threading.Barrier(2, timeout=60), executables._compile, []
    monkeypatch.setattr(executables, "_compile", lambda *given: (both.wait(), compile(*given))[1])

    def step():
        passes.append(times(times(X, 2), 3))
        return np.asarray(passes[-1])

    with computing():
        for _ in range(2):
            result = rehearsed(step)
            assert result.dtype == np.float64 and (result == 6).all()
    assert [each.is_deleted() for each in passes] == [True, False, False]


@pytest.mark.filterwarnings("error")
def test_only_the_real_pass_can_fail():
    def step(factor, expected):
        result = np.asarray(times(X, factor))
        np.log(result - 1)
        if (result != expected).any():
            raise ValueError(f"Got {result.max()}.")
        return result.sum()

    before = np.geterr()
    assert rehearsed(lambda: step(4, 4)) == 12
    for _ in range(2):  # Once while it compiles, and once after.
        with pytest.raises(ValueError, match=r"Got 5\.0"):
            rehearsed(lambda: step(5, 0))
    assert np.geterr() == before
