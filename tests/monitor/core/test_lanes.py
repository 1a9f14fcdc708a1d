import os
import subprocess
import sys

import numpy as np
import pytest

from monitor.core.compiled import in_place
from monitor.core.lanes import BAND, aligned
from monitor.core.products import write_products


@in_place
def multiply(vectors, matrix, out):
    write_products(vectors, matrix, out)


@pytest.mark.parametrize("columns", [1, 7, 8, 9, 24, 25, 33, 90])
@pytest.mark.parametrize("rows", [1, BAND, BAND + 1, 150])
def test_product_is_numpys_and_nothing_beside_it_is_touched(rows, columns):
    rng = np.random.default_rng(0)
    vectors, matrix = rng.normal(size=(3, rows)), rng.normal(size=(rows, columns))
    together, singly = np.full((2, 3 * columns + 8), -1.0)
    multiply(vectors, aligned(matrix), together[:-8].reshape(3, columns))
    for vector, out in zip(vectors, singly[:-8].reshape(3, 1, columns), strict=True):
        multiply(vector.reshape(1, rows), aligned(matrix), out)
    np.testing.assert_allclose(together, [*(vectors @ matrix).ravel(), *[-1] * 8], atol=1e-12)
    np.testing.assert_array_equal(together, singly)


def test_the_same_holds_on_a_processor_with_no_masks(tmp_path):
    environment = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "pytest", "-q", __file__, "-k", "numpys"]
    subprocess.run(command, env=os.environ | environment, check=True)
