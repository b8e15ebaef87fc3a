"""Compiling C++ once for all test processes."""

import hashlib
import subprocess
import tempfile
from pathlib import Path

FOLDER = Path(__file__).parents[3] / "build" / "tests"


def built(source, *flags, suffix="", depends=""):
    """Return the file that g++ makes of a text. `depends` stands for what that includes."""
    name = hashlib.sha256(repr((source, flags, depends)).encode()).hexdigest()[:24]
    if not (path := FOLDER / (name + suffix)).exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=FOLDER) as drafts:
            text, draft = Path(drafts, "a.hpp" if suffix == ".gch" else "a.cpp"), Path(drafts, "a")
            text.write_text(source)
            command = ["g++", "-std=c++17", "-pipe", *flags, text, "-o", draft]
            done = subprocess.run(command, text=True, capture_output=True)
            assert done.returncode == 0, done.stderr[:3000]
            draft.replace(path)
    return path
