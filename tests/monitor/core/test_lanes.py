import os
import subprocess
import sys

import numpy as np
import pytest

from monitor.core.compiled import in_place
from monitor.core.lanes import aligned
from monitor.methods.multivariate.missing import multiply as subroutine


@in_place
def multiply(vector, matrix, out):
    subroutine(vector, matrix, out)


@pytest.mark.parametrize("columns", [1, 7, 8, 9, 33, 90])
@pytest.mark.parametrize("rows", [1, 40, 41, 100])
def test_product_is_numpys_and_nothing_beside_it_is_touched(rows, columns):
    rng = np.random.default_rng(0)
    vector, cells = rng.normal(size=rows), np.full(rows * columns + 8, np.nan)
    matrix = cells[:-8].reshape(rows, columns)
    matrix[:] = rng.normal(size=matrix.shape)
    plain, padded = np.full((2, columns + 8), -1.0)
    multiply(vector, matrix, plain[:columns])
    multiply(vector, aligned(matrix), padded[:columns])
    np.testing.assert_allclose(plain, [*vector @ matrix, *[-1] * 8], atol=1e-12)
    np.testing.assert_array_equal(plain, padded)


def test_the_same_holds_on_a_processor_with_no_masks(tmp_path):
    environment = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "pytest", "-q", __file__, "-k", "numpys"]
    subprocess.run(command, env=os.environ | environment, check=True)
