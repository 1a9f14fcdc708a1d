"""Factorisations of S = RR′, the covariance of the checks' imbalances."""

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dtrtri
from scipy.sparse.linalg import splu

from monitor.core.arrays import Floats
from monitor.methods.balances.elimination import Matrix, dense


class DenseFactor:
    """From the QR factorisation of R′, which stays accurate when sigmas differ enormously."""

    def __init__(self, root: Matrix) -> None:
        self._whiten = np.zeros((0, 0))
        if root.shape[0]:
            inverse, singular = dtrtri(np.linalg.qr(dense(root).T, mode="r"))
            if singular:
                raise np.linalg.LinAlgError
            self._whiten = inverse.T

    def solve(self, right: Floats) -> Floats:
        return self._whiten.T @ (self._whiten @ right)

    def norms(self, columns: Matrix) -> Floats:
        """Return c′S⁻¹c for each column c."""
        return np.asarray(np.square(self._whiten @ columns).sum(axis=0))


class SparseFactor:
    """S = LDL′, in an order that keeps L sparse."""

    def __init__(self, root: Matrix) -> None:
        try:
            self._lu = splu(
                sparse.csc_array(root @ root.T),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.0,
                options={"SymmetricMode": True},
            )
        except RuntimeError:
            raise np.linalg.LinAlgError from None

    def solve(self, right: Floats) -> Floats:
        return np.asarray(self._lu.solve(right), np.float64)

    def norms(self, columns: Matrix) -> Floats:
        """Return c′S⁻¹c for each column c."""
        from monitor.methods.balances.loops import whitened_norms  # loads numba

        lower, right = self._lu.L, sparse.csc_array(columns)
        return whitened_norms(
            (lower.indptr, lower.indices, lower.data),
            self._lu.U.diagonal(),
            (right.indptr, self._lu.perm_r[right.indices], right.data),
        )


def factorise(root: Matrix) -> DenseFactor | SparseFactor:
    return SparseFactor(root) if root.shape[0] and sparse.issparse(root) else DenseFactor(root)
