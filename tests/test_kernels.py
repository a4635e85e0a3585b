import shutil
import subprocess
import sys

import pytest

from pp_robust_se import kernels


@pytest.mark.slow
def test_an_upgrade_of_a_subkernel_in_another_file_is_compiled_anew_with_one_notice(tmp_path):
    package = tmp_path / "upgraded"
    package.mkdir()
    shutil.copy(kernels.__file__, package)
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
        run = subprocess.run(command, cwd=tmp_path, text=True, capture_output=True, check=True)
        return [*run.stdout.split(), run.stderr.count("is compiling")]

    assert [*map(value_and_cache_hits, (1, 1, 22))] == [
        ["1", "0", 1],
        ["1", "1", 0],
        ["22", "0", 1],
    ]
