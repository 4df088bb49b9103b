"""Composed models, fits and exposure in two processes, against one."""

import pytest

from tests.engine.cluster import CASES, numbers_of, report_of, started


@pytest.mark.exhaustive_for(*CASES.keys() - {"cva"})
@pytest.mark.parametrize("case", CASES)
def test_two_processes_give_one_processs_answers(case, tmp_path):
    with started(tmp_path, case) as (processes, logs):
        expected = numbers_of(case)
        first, second = map(report_of, processes, logs)
    assert first == second
    assert first["devices"] == 4
    assert first["numbers"] == pytest.approx(expected, rel=1e-8, abs=1e-13)
