"""The methods written straight from their equations, slowly, to check the kernels against."""

import numpy as np


def cpc_of_window(window, reference, eigenvalues, share):
    """Return T² of the window's last row, and the number of components (eq. 14 and 17)."""
    length = len(window)
    flat = np.ptp(window, axis=0) == 0
    with np.errstate(all="ignore"):
        correlation = np.corrcoef(window, rowvar=False)
    correlation[flat] = correlation[:, flat] = 0
    np.fill_diagonal(correlation, 1)
    moved = np.abs(window.T @ window / (length - 1) - reference).sum(axis=0)
    change = np.abs(window.mean(axis=0)) / np.sqrt(eigenvalues) * np.abs(correlation).sum(axis=0)
    change += moved
    order = np.argsort(-change)
    count = int(np.searchsorted(np.cumsum(change[order]), share * change.sum())) + 1
    return (window[-1] ** 2 / eigenvalues)[order[:count]].sum(), count
