"""From a node's channels, however they point, to motion east, north and down, and to pressure."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError, listed, warn
from ifdg_gpu.datasets.gathers import COMPONENTS
from ifdg_gpu.io.records.epochs import Stretch

Terms = list[tuple[float, Stretch]]
"""A weighted sum. With no terms, it is NaN."""

# The azimuth and the dip that a letter stands for.
_NOMINAL = {"X": (90.0, 0.0), "Y": (0.0, 0.0), "Z": (0.0, -90.0)}
# Channels closer than this in direction (degrees) cannot be told apart, and one that is closer
# than this to an axis may stand for it.
_ALIKE = 25
_LEVEL_ENOUGH = 5
_COMPLAINTS = {
    "letters": "The stated directions of {} cannot be right, so their letters are used.",
    "tilted": f"{{}}: over {_LEVEL_ENOUGH} degrees off an axis, with too few channels to turn.",
    "lone": "{}: the other horizontal of this sensor is lacking, so X and Y are NaN there.",
    "unknown": "{} are left out, because their directions are not known. Give StationXML.",
    "spare": "Some components have several channels; {} are not used there.",
}


class Mixture(NamedTuple):
    epoch: tuple[int, int]
    terms: Terms


Components = dict[str, list[Mixture]]
"""Where two mixtures have a value, the first holds."""


def components_of(nodes: dict[str, list[Stretch]]) -> dict[str, Components]:
    """Channels of different sensors are never combined. Nodes with no component are left out."""
    complaints: dict[str, list[str]] = {kind: [] for kind in _COMPLAINTS}
    spread = Counter(kind for own in nodes.values() for kind in {_sensor(s) for s in own})
    found = {}
    for name, stretches in nodes.items():
        sensors: dict[tuple[str, bool], list[Stretch]] = {}
        for stretch in stretches:
            sensors.setdefault(_sensor(stretch), []).append(stretch)
        ranks = {kind: (-spread[kind], -own[0].first.rate, kind) for kind, own in sensors.items()}
        chosen: Components = {}
        for kind in sorted(sensors, key=ranks.__getitem__):
            for letter, mixtures in _by_epoch(sensors[kind], complaints).items():
                if _is_repeat(mixtures, chosen.setdefault(letter, [])):
                    complaints["spare"] += [s.first.channel.lstrip(".") for s in used_in(mixtures)]
                else:
                    chosen[letter] += mixtures
        if chosen:
            found[name] = chosen
    if not found:
        raise InputError(_COMPLAINTS["unknown"].format(listed(complaints["unknown"])))
    for fault in (fault for fault, names in complaints.items() if names):
        warn(_COMPLAINTS[fault].format(listed(sorted(complaints[fault]))))
    return found


def used_in(mixtures: Iterable[Mixture]) -> list[Stretch]:
    return list(dict.fromkeys(stretch for mixture in mixtures for _, stretch in mixture.terms))


def _sensor(stretch: Stretch) -> tuple[str, bool]:
    return stretch.first.channel[:-1], stretch.first.component == "P"


def _is_repeat(mixtures: list[Mixture], chosen: list[Mixture]) -> bool:
    """Return whether most of their time is taken. If not, they go on where the others stop."""
    if not chosen or not (own := [span for s in used_in(mixtures) for span in s.spans]):
        return False
    taken = [span for stretch in used_in(chosen) for span in stretch.spans]
    return _duration(own + taken) - _duration(taken) < _duration(own) / 2


def _duration(spans: list[tuple[int, int]]) -> int:
    ordered = sorted(spans)
    reached = itertools.accumulate((end for _, end in ordered), max, initial=-(2**63))
    return sum(max(b - max(a, before), 0) for (a, b), before in zip(ordered, reached, strict=False))


def _by_epoch(stretches: list[Stretch], complaints: dict[str, list[str]]) -> Components:
    found: Components = {}
    for start, end in itertools.pairwise(
        sorted({end for s in stretches for end in s.sensor.epoch})
    ):
        active = [s for s in stretches if s.sensor.epoch[0] <= start < s.sensor.epoch[1]]
        if any(stretch.channel.spans(start, end) for stretch in active):
            for letter, terms in _turned(active, complaints):
                found.setdefault(letter, []).append(Mixture((start, end), terms))
    return found


def _turned(
    stretches: list[Stretch], complaints: dict[str, list[str]]
) -> Iterator[tuple[str, Terms]]:
    if stretches[0].first.component == "P":
        # By the FDSN's marine standards, a dip of +90 means that the value falls as pressure rises.
        first = min(stretches, key=lambda stretch: stretch.code)
        yield "P", [(-1.0 if (first.sensor.dip or 0) > 0 else 1.0, first)]
        return
    directed = _directions(stretches, complaints)
    unused = [stretch for stretch in stretches if stretch not in directed]
    solved = set()
    if directed:
        inverse = np.linalg.pinv(seen := np.array(list(directed.values())))
        shares = np.diag(inverse @ seen).round(12)  # of each axis, that the channels span
        for axis, share, weights in zip("XYZ", shares, inverse.round(12), strict=True):
            if share > np.cos(np.radians(_ALIKE)) ** 2:
                terms = [(float(w / share), s) for w, s in zip(weights, directed, strict=True) if w]
                if share < np.cos(np.radians(_LEVEL_ENOUGH)) ** 2:
                    complaints["tilted"] += [stretch.name for _, stretch in terms]
                solved |= {stretch for _, stretch in terms}
                yield axis, terms
    if lone := [stretch for stretch in directed if stretch not in solved]:
        complaints["lone"] += [stretch.name for stretch in lone]
        yield from (("X", []), ("Y", []))
    for stretch in unused + lone:
        if (letter := stretch.first.component) in COMPONENTS and letter not in _NOMINAL:
            yield letter, [(1.0, stretch)]
        elif stretch in unused:
            complaints["unknown"].append(stretch.name)


def _directions(
    stretches: list[Stretch], complaints: dict[str, list[str]]
) -> dict[Stretch, HostArray]:
    """Return the (east, north, down) that each channel measures, where that is known."""
    has_vertical = any(abs(np.sin(np.radians(s.sensor.dip or 0))) > 1e-6 for s in stretches)
    stated, nominal = {}, {}
    for stretch in stretches:
        letter, azimuth, dip = stretch.first.component, stretch.sensor.azimuth, stretch.sensor.dip
        usual = _NOMINAL.get(letter, (None, 0.0))
        # A level Z, with nothing else upright, is a field that was never filled in.
        dip = usual[1] if dip is None or (letter == "Z" and not has_vertical) else dip
        azimuth = azimuth if azimuth is not None else 0.0 if abs(dip) == 90 else usual[0]
        if azimuth is not None and letter not in "RT":
            stated[stretch] = _unit_vector(azimuth, dip)
        if usual[0] is not None:
            nominal[stretch] = _unit_vector(*_NOMINAL[letter])
    if _are_distinct(list(stated.values())):
        return stated
    if len(nominal) == len(stated) and _are_distinct(list(nominal.values())):
        complaints["letters"] += [stretch.name for stretch in stated]
        return nominal
    angles = "; ".join(f"{s.name} ({s.sensor.azimuth}, {s.sensor.dip})" for s in stated)
    raise InputError(
        f"The azimuths and dips of {angles} are not of different directions. Correct them, or "
        "choose channels."
    )


def _unit_vector(azimuth: float, dip: float) -> HostArray:
    a, d = np.radians([azimuth, dip])
    return np.array([np.sin(a) * np.cos(d), np.cos(a) * np.cos(d), np.sin(d)]).round(12)


def _are_distinct(directions: Sequence[HostArray]) -> bool:
    least = np.sqrt(1 - np.cos(np.radians(_ALIKE)))  # the singular value of two at that angle
    return not directions or bool(np.linalg.svd(directions, compute_uv=False).min() >= least)
