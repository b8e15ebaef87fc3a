"""SPECFEM's Par_file."""

import re
from pathlib import Path

from ifdg_gpu.io.files.text import decode_text, read_start


def read_par_file(path: Path | None) -> dict[str, str]:
    """Return the settings, if there are any, with Fortran's .true. and 1d0 as true and 1e0."""
    if path is None or not path.is_file():
        return {}
    pairs = re.findall(
        r"^[ \t]*(\w+)[ \t]*=[ \t]*([^\s#]+)", decode_text(read_start(path, 1_000_000)), re.M
    )
    return {
        key.upper(): re.sub(
            r"(?<=[\d.])d(?=[-+\d])", "e", re.sub(r"^\.(\w+)\.$", r"\1", value.lower())
        )
        for key, value in pairs
    }
