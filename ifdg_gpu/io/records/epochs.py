"""Cutting each channel where what is known of its sensor changes."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatch

from ifdg_gpu.datasets.errors import InputError, listed, warn
from ifdg_gpu.io.formats.segments import Channel, Segment
from ifdg_gpu.io.formats.sensors import ALWAYS, Sensor
from ifdg_gpu.io.formats.stationxml import Inventory

# Epochs often end a second or a minute before the next begins.
_USUAL_LAPSE = 61e9  # ns


@dataclass(eq=False)
class Stretch:
    """One channel, while its sensor stays the same. The sensor's epoch says when that is."""

    first: Segment
    """Which names it."""
    sensor: Sensor
    channel: Channel
    segments: list[Segment]

    @property
    def location(self) -> str:
        return self.first.channel.rpartition(".")[0]

    @property
    def code(self) -> str:
        return self.first.channel.rpartition(".")[2]

    @property
    def name(self) -> str:
        return f"{self.first.station}.{self.first.channel}"

    @property
    def spans(self) -> list[tuple[int, int]]:
        return self.channel.spans(*self.sensor.epoch)


def of_sensors(segments: list[Segment], patterns: str | None) -> list[Segment]:
    """Return the segments that are asked for, or else those of ground motion and water pressure."""
    wanted, chosen = (patterns or "*").upper().replace(" ", "").split(","), []
    verdicts: dict[str, str | None] = {}
    for segment in segments:
        if segment.channel not in verdicts:
            location, _, code = segment.channel.upper().rpartition(".")
            name = f"{location.strip('- ')}.{code}"
            # Clocks, temperatures, mass positions and barometers are not.
            is_sensor = len(code) != 3 or (code[1] in "HLNPDGX" and code[1:] not in ("DO", "DI"))
            matches = any(fnmatch(text, pattern) for text in (name, code) for pattern in wanted)
            verdicts[segment.channel] = name if matches and (is_sensor or patterns) else None
        if own := verdicts[segment.channel]:
            chosen.append(segment if own == segment.channel else replace(segment, channel=own))
    if not chosen:
        held = listed(sorted(code.lstrip(".") for code in verdicts)) if verdicts else "none"
        raise InputError(f"No channel of ground motion or pressure is chosen (found: {held}).")
    return chosen


def stretches_of(segments: list[Segment], inventory: Inventory | None) -> list[Stretch]:
    by_channel: dict[tuple[str, str], list[Segment]] = {}
    for segment in sorted(segments, key=lambda segment: segment.start):
        by_channel.setdefault((segment.station, segment.channel), []).append(segment)
    stretches, lapsed = [], []
    for name, own in sorted(by_channel.items()):
        channel, stated = Channel(own), inventory.sensors_of(*name) if inventory else []
        in_files = list(_epochs_in_files(own))
        ends = sorted({*ALWAYS, *(end for sensor in (*stated, *in_files) for end in sensor.epoch)})
        for epoch in itertools.pairwise(ends):
            if not (spans := channel.spans(*epoch)):
                continue
            sensor = _nearest(in_files, epoch)
            if stated:
                sensor = (best := _nearest(stated, (spans[0][0], spans[-1][1]))).over(sensor)
                if max(best.epoch[0] - spans[0][0], spans[-1][1] - best.epoch[1]) > _USUAL_LAPSE:
                    lapsed.append(".".join(name))
            within = [s for s in own if s.start < epoch[1] and s.last >= epoch[0]] or own[:1]
            stretches.append(Stretch(within[0], sensor._replace(epoch=epoch), channel, within))
    if inventory and lapsed:
        warn(f"{inventory.path}: no epoch covers all of {listed(lapsed)}. The nearest is used.")
    return stretches


def _epochs_in_files(segments: Sequence[Segment]) -> Iterator[Sensor]:
    changes = [next(own) for _, own in itertools.groupby(segments, lambda s: s.sensor)]
    ends = ALWAYS[0], *(segment.start for segment in changes[1:]), ALWAYS[1]
    for segment, epoch in zip(changes, itertools.pairwise(ends), strict=True):
        yield segment.sensor._replace(epoch=epoch)


def _nearest(sensors: Sequence[Sensor], span: tuple[int, int]) -> Sensor:
    """Of several that cover a span, the one that started last holds."""
    return min(
        sensors, key=lambda s: (max(s.epoch[0] - span[1], span[0] - s.epoch[1], -1), -s.epoch[0])
    )
