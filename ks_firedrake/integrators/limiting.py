"""Brings a history within a field's bounds, and keeps its mass."""

import numpy as np

from ..parallel import anywhere, global_sum
from ..schemes.balance import Balance


def limited(history: np.ndarray, anchor: np.ndarray, balance: Balance) -> np.ndarray:
    """The mass changes only if no values within the bounds could have it."""
    comm, volumes, bound = balance.graph.comm, balance.graph.volumes, balance.upper_bound
    if not anywhere(comm, history.min(initial=0) < 0 or history.max(initial=0) > bound):
        return history
    cut = np.clip(history, 0, bound)
    change = cut - history
    change[balance.fixed_nodes] = 0
    added = global_sum(comm, volumes * change)
    if added == 0:
        return cut
    available = cut.copy() if added > 0 else bound - cut
    available[balance.fixed_nodes] = 0
    # Volumes at rest are left alone if the others suffice.
    shares = np.minimum(np.abs(history - anchor), available)
    if global_sum(comm, volumes * shares) < abs(added):
        shares = available
    fraction = min(1.0, abs(added) / (global_sum(comm, volumes * shares) or 1.0))
    return np.clip(cut - np.sign(added) * fraction * shares, 0, bound)
