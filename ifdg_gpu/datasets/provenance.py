"""What every output records about how it was made."""

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from functools import cache
from numbers import Integral
from pathlib import Path
from typing import Any

from ifdg_gpu._version import __version__
from ifdg_gpu.datasets.errors import InputError

FORMAT_VERSION = 1


def provenance(backends: str | set[str], settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the attributes of an output. Settings are JSON text, which NetCDF can hold too."""
    return {
        "format_version": FORMAT_VERSION,
        "ifdg_version": __version__,
        "backend": backends if isinstance(backends, str) else "+".join(sorted(backends)),
        "settings": json.dumps(settings),
    }


@cache
def source_digest(folder: Path) -> str:
    digest = hashlib.sha256()
    for file in sorted(folder.rglob("*.py"), key=Path.as_posix):
        digest.update(file.read_bytes().replace(b"\r", b""))
    return digest.hexdigest()[:8]


def exact_version() -> str:
    """Return the version with a digest of the source, since installs from git share a number."""
    return f"{__version__}+{source_digest(Path(__file__).parents[1])}"


def stored_settings(dataset: Any) -> dict[str, Any]:
    """Return those of an output of ours. Other programs may use the attribute for other things."""
    try:
        return dict(json.loads(dataset.attrs.get("settings", "{}")))
    except (TypeError, ValueError):
        return {}


def as_json(choices: Any) -> Any:
    """Return a dataclass of settings, or None, as it will read back from JSON."""
    return choices and json.loads(json.dumps(dataclasses.asdict(choices)))


def check_format_version(attrs: Mapping[str, Any]) -> None:
    version = attrs.get("format_version")
    if "ifdg_version" in attrs and isinstance(version, Integral) and int(version) > FORMAT_VERSION:
        raise InputError(
            f"The store has format version {version}, and ifdg-gpu {__version__} reads up to "
            f"{FORMAT_VERSION}. Upgrade ifdg-gpu."
        )
