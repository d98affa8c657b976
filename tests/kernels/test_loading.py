"""When compiled code is loaded, and what that wait costs."""

import subprocess
import sys
import time

import numba.core.caching
import pytest

from mdsl.kernels.compiled import loading
from mdsl.runtime import clock
from tests.support import MODELS


@pytest.mark.parametrize(
    ("name", "method"),
    [("farmer", "auto"), ("farmer", "benders"), ("inventory", "auto"), ("campaign", "auto")],
)
def test_a_small_model_does_not_load_numba(name, method):
    code = "import sys, mdsl; mdsl.load(sys.argv[1]).solve(sys.argv[2]); print('numba' in sys.modules)"
    words = [sys.executable, "-c", code, MODELS / f"{name}.mdsl", method]
    assert subprocess.run(words, capture_output=True, text=True, check=True).stdout == "False\n"


def test_with_no_folder_to_write_to_it_compiles_with_a_note_and_off_the_clock(monkeypatch, capsys):
    def twice(number):
        return 2 * number

    monkeypatch.setattr(numba.core.caching.CacheImpl, "_locator_classes", [])
    loading._note.cache_clear()
    counted, passed = clock.now(), time.monotonic()
    assert loading.compiled(twice, "(i8,)")(21) == 42
    assert clock.now() - counted < (time.monotonic() - passed) / 2
    assert capsys.readouterr().err.startswith("note: compiling")
