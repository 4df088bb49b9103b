"""The examples of the manual as it was released, at commit 43a2baf. They are never edited."""

import runpy
from pathlib import Path

import jax
import pytest

PROGRAMS = sorted(Path(__file__).with_name("manual").glob("*.py"))


@pytest.mark.parametrize("program", PROGRAMS, ids=lambda path: path.stem)
def test_a_released_example_runs_without_a_warning(program):
    with jax.numpy_rank_promotion("raise"):  # as strict users have it
        assert "dm" in runpy.run_path(str(program))
