"""The components of a correlation, and their rotation about the virtual source."""

import itertools
from collections.abc import Sequence

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError


def choose_pairs(recorded: Sequence[str], asked: Sequence[str] | None) -> list[str]:
    """Return names such as ZR: the source's component, then the receiver's."""
    can_rotate = {"X", "Y"} <= set(recorded)
    if asked is None:
        motion = [name for name in recorded if name != "P"]
        if can_rotate:
            motion = ["R", "T", *(["Z"] if "Z" in recorded else [])]
        pairs = ["".join(pair) for pair in itertools.product(motion, repeat=2)]
        return pairs + (["PP"] if "P" in recorded else [])
    listed = asked.split(",") if isinstance(asked, str) else asked
    pairs = list(dict.fromkeys(pair.strip().upper() for pair in listed))
    possible = [*recorded, *("RT" if can_rotate else "")]
    if not pairs or not all(len(pair) == 2 and set(pair) <= set(possible) for pair in pairs):
        raise InputError(
            f"The components are {', '.join(pairs)}. Give pairs such as ZZ, of "
            f"{', '.join(possible)}. R and T need both horizontals, with known azimuths."
        )
    return pairs


def needed_components(pairs: Sequence[str], recorded: Sequence[str]) -> list[str]:
    used = {name for letter in "".join(pairs) for name in mixture(letter, recorded, np.zeros(1))}
    return [name for name in recorded if name in used]


def mixture(name: str, recorded: Sequence[str], azimuth: HostArray) -> dict[str, HostArray]:
    """Return a component's weights on the recorded ones, for azimuths from the source (rad).

    At both stations R points from the source to the receiver, and T is a right angle clockwise
    from it, so that R, T and Z (down) are right-handed.
    """
    if name in recorded:
        return {name: np.ones_like(azimuth)}
    heading = azimuth + (np.pi / 2 if name == "T" else 0)
    return {"X": np.sin(heading), "Y": np.cos(heading)}
