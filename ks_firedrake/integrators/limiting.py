"""Brings a history within a field's bounds, and keeps its mass."""

import numpy as np

from ..parallel import anywhere, global_maxima, global_sum
from ..schemes.balance import ROUND_OFF, Balance
from ..schemes.scheme import Scheme
from ..schemes.state import State
from .sizes import Sizes

# Beyond this share of a field, a lower order does less harm than limiting.
_SLIGHT = 1e-3


def limited(history: np.ndarray, anchor: np.ndarray, balance: Balance, bound: float) -> np.ndarray:
    """The mass changes only if no values within the bounds could have it."""
    comm, volumes = balance.graph.comm, balance.graph.volumes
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


def is_slight(limiting: State, anchor: State, scheme: Scheme, sizes: Sizes) -> bool:
    """Whether a change of a history keeps every mass, and is small against the fields of `anchor`."""
    for name, balance in scheme.balances.items():
        change, volumes = limiting[name].values.copy(), balance.graph.volumes
        change[balance.fixed_nodes] = 0
        largest, size = global_maxima(scheme.comm, [np.abs(change), anchor[name].values])
        if largest <= sizes.negligible(name):
            continue
        # Where an exchanging field stays in place, its total holds in each volume.
        in_place = name in scheme.network.exchanging and not scheme.model.moves(name)
        added, held = (global_sum(scheme.comm, volumes * part) for part in (change, anchor[name].values))
        if largest > (ROUND_OFF if in_place else _SLIGHT) * size or abs(added) > ROUND_OFF * held:
            return False
    return True
