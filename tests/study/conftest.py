"""The tests share one model of NHANES, so that its kernels compile once."""

import pytest

import osumcs_jax as ox


@pytest.fixture(scope="session")
def nhanes_pool():
    return ox.load_nhanes()


@pytest.fixture(scope="session")
def laboratory(nhanes_pool):
    return nhanes_pool.set_index("seqn")["obese"]


@pytest.fixture(scope="session")
def begin(nhanes_pool, laboratory):
    """Begin a study, and label waves of the given sizes."""

    def begin(*sizes, data=nhanes_pool, **settings):
        study = ox.Study.from_formula(
            "obese ~ age + race", data, surrogate="obese_self", id="seqn", **settings
        )
        for size in sizes:
            ids = study.draw(size)
            study.record(ids, laboratory[ids.astype(int)])
        return study

    return begin
