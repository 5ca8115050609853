import jax.numpy as jnp
import numpy as np
import pytest

from osumcs_jax.runtime.compiling import kernel


@kernel(static=("power", "negate"))
def raised(x, power, y, negate=False, *, shift=0.0):
    total = sum(x for _ in range(power)) + jnp.sum(y) + shift
    return -total if negate else total


@pytest.mark.parametrize("batch", [1, 3])
def test_static_parameters_stand_anywhere_and_keywords_are_shared(batch):
    x, y = np.arange(batch, dtype=np.float32), np.ones((batch, 4), np.float32)
    np.testing.assert_array_equal(raised(x, 2, y), 2 * x + 4)
    np.testing.assert_array_equal(raised(x, 2, y, True, shift=1.0), -(2 * x + 5))
    np.testing.assert_array_equal(raised(x, y=y[0], power=3, negate=True), -(3 * x + 4))


def test_a_static_name_must_be_a_parameter():
    with pytest.raises(TypeError, match="no parameter 'famly'"):
        kernel(static=("famly",))(lambda family, x: x)
