import gc
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from pp_robust_se import kernels
from pp_robust_se.settings import SETTINGS
from pp_robust_se.solver.jacobian import _product


@pytest.mark.parametrize("is_enabled", [True, False])
def test_compiling_leaves_the_collector_as_it_was_even_if_it_fails(is_enabled):
    (gc.enable if is_enabled else gc.disable)()
    try:
        with pytest.raises(numba.TypingError):
            _product(1, 2, 3, 4, np.zeros(1))
        assert gc.isenabled() == is_enabled
    finally:
        gc.enable()


@pytest.mark.parametrize("known", [kernels._KNOWN_NUMBA, []])
def test_nested_subkernels_compile_with_a_known_numba_and_with_any_other(monkeypatch, known):
    monkeypatch.setattr(kernels, "_KNOWN_NUMBA", known)
    square = kernels.subkernel(lambda x: x * x)
    norm = kernels.subkernel(lambda v: np.sqrt(square(v[0]) + square(v[1])))
    assert numba.njit(lambda v: norm(v))(np.array([3.0, 4.0])) == 5


def test_a_kernel_reads_the_settings():
    read = numba.njit(lambda: (SETTINGS.most_moves, SETTINGS.least_gain))
    assert read() == (SETTINGS.most_moves, SETTINGS.least_gain)


def test_an_upgrade_of_a_subkernel_in_another_file_is_not_hidden_by_the_cache(tmp_path):
    package = tmp_path / "upgraded"
    package.mkdir()
    for name in ("kernels.py", "settings.py"):
        shutil.copy(Path(kernels.__file__).with_name(name), package)
    (package / "outer.py").write_text(
        "from .inner import inner\nfrom .kernels import kernel\n"
        "@kernel\ndef outer():\n    return inner()\n"
        "print(outer(), sum(outer.stats.cache_hits.values()))\n"
    )

    def value_and_cache_hits(value):
        (package / "inner.py").write_text(
            f"from .kernels import subkernel\n@subkernel\ndef inner():\n    return {value}\n"
        )
        command = [sys.executable, "-c", "import upgraded.outer"]
        return subprocess.check_output(command, cwd=tmp_path, text=True).split()

    assert [*map(value_and_cache_hits, (1, 1, 22))] == [["1", "0"], ["1", "1"], ["22", "0"]]


def test_other_settings_get_kernels_of_their_own(tmp_path):
    source = Path(kernels.__file__).with_name("settings.py").read_text()
    for name, moves in (("old", 16), ("new", 17)):
        (tmp_path / name).mkdir()
        (tmp_path / name / "settings.py").write_text(f"{source}MOVES = {moves}\n")
    assert kernels._fingerprint(tmp_path / "old") != kernels._fingerprint(tmp_path / "new")
