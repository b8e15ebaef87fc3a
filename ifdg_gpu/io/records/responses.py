"""Making channels respond alike: in gain, in polarity and with frequency.

All are brought to the response of one of them, and stay in its counts. That is the one which is
deafest at low frequencies, so that no filter has to boost what a sensor barely recorded.
"""

import re
import warnings
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import listed, note, warn
from ifdg_gpu.io.records.epochs import Stretch

_PREFIXES = {"N": 1e-9, "U": 1e-6, "M": 1e-3, "C": 1e-2, "": 1.0, "H": 1e2, "K": 1e3}
_UNIT = re.compile(r"([NUMCHK]?)(M|PA|BAR)(/S(?:EC)?)?(\*\*2|\^?2|/S(?:EC)?)?")
# As shares of the Nyquist frequency. Above these, anti-alias filters differ and cannot be undone.
_FREQUENCIES = np.append(np.geomspace(1e-5, 0.05, 300)[:-1], np.linspace(0.05, 0.8, 150))
_ALIKE, _MOST_BOOST, _LONGEST_FILTER = 1e-3, 100, 1 << 17
_STAGE_FIELDS = (
    "zeros",
    "poles",
    "pz_transfer_function_type",
    "numerator",
    "denominator",
    "coefficients",
    "decimation_input_sample_rate",
    "decimation_correction",
)


class Correction(NamedTuple):
    factor: float = 1.0
    taps: HostArray | None = None
    """Of a filter, with lag zero in the middle."""


class _Sensitivity(NamedTuple):
    gain: float
    """Counts for an SI unit, with the sign of the polarity."""
    frequency: float
    order: int
    """How often the velocity is differentiated for that unit."""
    stages: Hashable
    """Equal for equal shapes, and empty if there is no more than a gain."""

    @property
    def kind(self) -> Hashable:
        return self.frequency * bool(self.stages), self.order, self.stages


def corrections_of(stretches: Sequence[Stretch], rate: float) -> dict[Stretch, Correction]:
    """Those that are not listed need none. `rate` (Hz) is the one that they will be read at."""
    motion = [stretch for stretch in stretches if stretch.first.component != "P"]
    pressure = [stretch for stretch in stretches if stretch.first.component == "P"]
    return _made_alike(motion, rate) | _made_alike(pressure, rate)


def _made_alike(stretches: Sequence[Stretch], rate: float) -> dict[Stretch, Correction]:
    known = {s: own for s in stretches if (own := _sensitivity(s.sensor.response))}
    if not known:
        return {}
    examples = {own.kind: stretch for stretch, own in known.items()}
    shapes: dict[Hashable, HostArray | None] = dict.fromkeys(examples)
    hertz = _FREQUENCIES * rate / 2
    if len(examples) > 1:
        shapes = {kind: _shape(s.sensor.response, known[s], hertz) for kind, s in examples.items()}
    counts = Counter(own.kind for own in known.values())
    usual = next((shapes[k] for k, _ in counts.most_common() if shapes[k] is not None), 1.0)
    whole = {
        kind: (usual if shape is None else shape)
        * (2j * np.pi * hertz) ** known[examples[kind]].order
        for kind, shape in shapes.items()
    }
    target = min(
        whole, key=lambda k: (round(np.log(abs(whole[k][0] / whole[k]).min()), 1), -counts[k])
    )
    gain = Counter(abs(own.gain) for own in known.values() if own.kind == target).most_common(1)[0][
        0
    ]
    filters = {kind: _filter(whole[target] / whole[kind]) for kind in whole}
    found = {
        stretch: filters[own.kind]._replace(factor=filters[own.kind].factor * gain / own.gain)
        for stretch, own in known.items()
    }
    vague = [s.name for s in stretches if s not in known]
    if any(own.taps is not None for own in found.values()):
        note(f"The sensors' responses differ. All are made that of {examples[target].name}.")
        vague += [
            s.name
            for s, own in known.items()
            if shapes[own.kind] is None and known[s].order == known[examples[target]].order
        ]
    if vague and any(own.taps is not None or abs(own.factor) != 1 for own in found.values()):
        warn(f"Responses differ, and those of {listed(vague)} are not given, so they may still.")
    return found


def _sensitivity(response: Any) -> _Sensitivity | None:
    if response is None:
        return None
    stages, stated = response.response_stages, response.instrument_sensitivity
    gains = [stage.stage_gain for stage in stages if stage.stage_gain]
    if stated is not None and stated.value:
        gain, frequency, unit = stated.value, stated.frequency, stated.input_units
    elif gains:
        gain, frequency, unit = (
            np.prod(gains),
            stages[0].stage_gain_frequency,
            stages[0].input_units,
        )
    else:
        return None
    # A reversed polarity is written in the total, in a stage, or in both.
    gain = -abs(gain) if gain < 0 or np.prod(np.sign(gains)) < 0 else gain
    order = 0
    if parts := _UNIT.fullmatch(str(unit).upper().replace(" ", "")):
        gain /= _PREFIXES[parts[1]] * (1e5 if parts[2] == "BAR" else 1)
        order = bool(parts[3]) + bool(parts[4]) - 1 if parts[2] == "M" else 0
    fields = ([getattr(stage, name, None) for name in _STAGE_FIELDS] for stage in stages)
    shape = tuple(
        tuple(tuple(map(complex, value)) if isinstance(value, list) else value for value in own)
        for own in fields
        if any(isinstance(value, list) and value for value in own)
    )
    return (
        _Sensitivity(float(gain), float(frequency or 0), order, shape)
        if np.isfinite(gain)
        else None
    )


def _shape(response: Any, own: _Sensitivity, hertz: HostArray) -> HostArray | None:
    """Return the response for a gain of 1 and the usual polarity, if ObsPy can evaluate it."""
    if not own.stages:
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            *values, there = response.get_evalresp_response_for_frequencies(
                np.append(hertz, own.frequency), "DEF", hide_sensitivity_mismatch_warning=True
            )
    except Exception:  # of many kinds; the caller warns of what it cannot make equal
        return None
    gain = np.prod([stage.stage_gain or 1 for stage in response.response_stages])
    shape = np.array(values) / np.copysign(abs(there) or gain, gain)
    return shape if np.isfinite(shape).all() and shape.all() else None


def _filter(ratio: HostArray) -> Correction:
    level = float(np.median(np.abs(ratio)))
    if np.abs(ratio / (flat := ratio[-1].real or level) - 1).max() < _ALIKE:
        return Correction(float(flat))
    from scipy.interpolate import CubicSpline

    logarithm = np.log(np.minimum(np.abs(ratio) / level, _MOST_BOOST)) + 1j * np.unwrap(
        np.angle(ratio)
    )
    wanted, last = np.linspace(0, 1, _LONGEST_FILTER // 2 + 1), _FREQUENCIES[-1]
    spline = CubicSpline(_FREQUENCIES, logarithm)
    values = spline(np.clip(wanted, _FREQUENCIES[0], last))
    # On to the Nyquist frequency without a kink, to a real value there, or the filter would ring.
    fade = np.sin(np.pi / 2 * np.clip((wanted - last) / (1 - last), 0, 1)) ** 2
    end = logarithm[-1].real + 1j * np.pi * round(logarithm[-1].imag / np.pi)
    values = (values + np.maximum(wanted - last, 0) * spline(last, 1)) * (1 - fade) + end * fade
    taps = np.fft.fftshift(np.fft.irfft(np.exp(values)))[1:]
    middle, allowed = len(taps) // 2, _ALIKE * max(np.abs(ratio).min() / level, _ALIKE)
    beyond = np.cumsum((np.abs(taps) + np.abs(taps[::-1]))[:middle])
    cut = int(np.searchsorted(beyond, allowed))
    return Correction(level, taps[cut : len(taps) - cut].copy())
