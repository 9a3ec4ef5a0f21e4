import numpy as np
import parallel_cases
import pytest
from support import assert_guarantees, assert_same_numbers, on_two_ranks, read_rows

from ks_firedrake.storage.series import read_frame, read_series


def test_two_ranks_agree_with_one(tmp_path):
    # One rank goes first, so that no second rank has to wait while the kernels compile.
    on_one = {name: parallel_cases.run(name) for name in parallel_cases.CASES}
    on_two_ranks(tmp_path, parallel_cases.__file__, tmp_path)
    for name, (simulation, expected) in on_one.items():
        print(name)
        rows = read_rows(tmp_path / name)
        assert_guarantees(simulation, rows)
        if "mean zero" in name:
            assert max(abs(row.pop("v_mass")) for row in rows + expected) < 1e-14
        assert_same_numbers(rows, expected, 1e-9)

        if simulation.scheme.density_graph.degree > 1:
            assert not any(row["newton_iterations"] for row in rows)
            continue
        frame = read_frame(tmp_path / name, read_series(tmp_path / name)[-1])
        assert len(frame.corners) == simulation.scheme.mesh.cell_set.size
        for field, function in simulation.fields.items():
            by_corner = function.dat.data_ro[function.function_space().cell_node_map().values]
            assert frame.fields[field].mean() == pytest.approx(np.mean(by_corner), rel=1e-9, abs=1e-13)
