"""What the input files of one run of SPECFEM3D say about its seismograms."""

import re
from functools import cached_property
from pathlib import Path

import numpy as np

from ifdg_gpu.datasets.axes import Axis
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.io.files.text import decode_text, read_small_file, read_start
from ifdg_gpu.io.tables.named_places import Table
from ifdg_gpu.io.tables.par_file import read_par_file
from ifdg_gpu.io.tables.positions import Positions
from ifdg_gpu.io.tables.stations import read_table

_ADVICE = "give a table of sources (file,x,y) that names their folder"


class Run:
    def __init__(self, folder: Path) -> None:
        """`folder` holds the seismograms."""
        self.folder = folder
        self._settings = read_par_file(self._beside("Par_file"))

    def _beside(self, *names: str) -> Path | None:
        places = (
            self.folder,
            self.folder / "DATA",
            self.folder.parent / "DATA",
            self.folder.parent,
        )
        return next((p / name for p in places for name in names if (p / name).is_file()), None)

    def _number(self, *names: str) -> float | None:
        text = next((self._settings[name] for name in names if name in self._settings), None)
        try:
            return None if text is None else float(text)
        except ValueError:
            raise InputError(f"{self._beside('Par_file')}: {names[0]} is {text!r}.") from None

    @cached_property
    def stations(self) -> Table:
        if (file := self._beside("STATIONS", "STATIONS_FILTERED")) is None:
            raise InputError(f"{self.folder}: there is no STATIONS file. Give it as the stations.")
        return read_table(file)

    @property
    def step(self) -> float | None:
        """Of the seismograms (s)."""
        step = self._number("DT")
        return step and step * (
            self._number("NTSTEP_BETWEEN_OUTPUT_SAMPLE", "SUBSAMP_SEISMOS") or 1
        )

    @property
    def is_noise(self) -> bool:
        return bool(self._number("NOISE_TOMOGRAPHY"))

    def lags(self, time: Axis) -> Axis:
        """From the second stage of noise on, traces are correlations of 2 NSTEP - 1 steps."""
        if (self._number("NOISE_TOMOGRAPHY") or 0) < 2:
            return time
        reach = ((self._number("NSTEP") or 0) - 1) * (self._number("DT") or 0)
        if abs(2 * reach - time.span) > 1.01 * time.step:
            reach = time.span / 2
        return Axis(-reach, time.step, time.size)

    def source(self, stations: Table) -> Positions:
        if self.is_noise:
            return stations.positions_of_stations([self._main_station()])
        chosen = {"true": "FORCESOLUTION", "false": "CMTSOLUTION"}
        stated = chosen.get(self._settings.get("USE_FORCE_POINT_SOURCE", ""))
        files = [file for name in chosen.values() if (file := self._beside(name))]
        files = [file for file in files if file.name == stated] or files
        if not files:
            raise InputError(
                f"{self.folder}: there is no CMTSOLUTION or FORCESOLUTION for these seismograms. "
                f"Put it beside them, or {_ADVICE}."
            )
        if len(places := set(map(_source_in, files))) > 1:
            raise InputError(
                f"{self.folder}: CMTSOLUTION and FORCESOLUTION give different sources. Put the "
                f"run's Par_file beside them, or remove one, or {_ADVICE}."
            )
        return Positions(np.array([*places]), stations.positions.geographic)

    def _main_station(self) -> str:
        """The virtual source is counted among the stations that lie within the mesh."""
        names = [
            f"{up}irec_{n}_noise" for n in ("main", "master") for up in ("", "NOISE_TOMOGRAPHY/")
        ]
        file, inside = self._beside(*names), self._beside("STATIONS_FILTERED")
        numbers = re.findall(r"\d+", decode_text(read_start(file, 1000))) if file else []
        listed = (read_table(inside) if inside else self.stations).names
        if not numbers or not 1 <= int(numbers[0]) <= len(listed):
            raise InputError(
                f"{self.folder}: these are noise correlations, and no irec_main_noise gives the "
                f"number of one of the stations. Put it beside them, or {_ADVICE}."
            )
        return listed[int(numbers[0]) - 1]


def _source_in(file: Path) -> tuple[float, float]:
    text = decode_text(read_small_file(file, 50_000_000, "a source file")).lower()
    patterns = (rf"^\s*{key}\w*:\s*([-+]?[\d.]+(?:[ed][-+]?\d+)?)" for key in ("lon", "lat"))
    try:
        (x,), (y,) = (
            {float(v.replace("d", "e")) for v in re.findall(p, text, re.M)} for p in patterns
        )
    except ValueError:
        raise InputError(f"{file}: this does not give one source position, so {_ADVICE}.") from None
    return x, y
