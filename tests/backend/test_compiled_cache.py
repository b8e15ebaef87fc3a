import os
import shutil
import subprocess
import sys
from pathlib import Path

import ifdg_gpu

PART = """
from ifdg_gpu.backend.cpu.compiling import step
@step
def factor():
    return {}
"""
LOOP = """
from ifdg_gpu.backend.cpu.compiling import compiled
from ifdg_gpu.backend.cpu.part import factor
@compiled
def loop():
    return factor()
"""
CALL = "from ifdg_gpu.backend.cpu.loop import loop; print(loop(), len(loop.stats.cache_hits))"


def test_change_in_an_imported_function_is_compiled_anew(tmp_path):
    skipped = shutil.ignore_patterns("__pycache__")
    copy = shutil.copytree(Path(ifdg_gpu.__file__).parent, tmp_path / "ifdg_gpu", ignore=skipped)
    (copy / "backend/cpu/loop.py").write_text(LOOP)
    environment = os.environ | {
        "NUMBA_CACHE_DIR": str(tmp_path / "cache"),
        "NUMBA_DISABLE_JIT": "0",
    }
    outputs = []
    for value in (2, 2, 30):
        (copy / "backend/cpu/part.py").write_text(PART.format(value))
        command = [sys.executable, "-c", CALL]
        outputs.append(subprocess.check_output(command, cwd=tmp_path, env=environment).split())
    assert outputs == [[b"2", b"0"], [b"2", b"1"], [b"30", b"0"]]
