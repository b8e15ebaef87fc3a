"""Whatever happens to a file, it is read or refused with a short message that names it."""

import itertools
import os
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ifdg_gpu import InputError, open_gathers, open_records
from ifdg_gpu.io.exports.writing import write_result
from ifdg_gpu.io.results import open_cube
from tests.support import format_files, record_files
from tests.support.peer_files import PEER_WRITERS
from tests.support.record_files import RECORD_WRITERS
from tests.support.wavefields import correlations

EXAMPLES = int(os.environ.get("IFDG_DAMAGES", 25))
RNG = np.random.default_rng(0)
PLACES = {"1": (0, 0), "2": (100, 0), "3": (0, 70)}
SUFFIXES = [".nc", ".tif", ".geojson", ".csv", ".rsf", ".sgy"]
SHOT_WRITERS = [format_files.seg2, format_files.specfem_su]


@pytest.fixture(
    scope="module",
    params=[*PEER_WRITERS, *RECORD_WRITERS, *SHOT_WRITERS, *SUFFIXES],
    ids=lambda kind: getattr(kind, "__name__", kind),
)
def saved(request, tmp_path_factory, cube):
    """The files, and a function that reads them whole."""
    write, parent = request.param, tmp_path_factory.mktemp("damaged")
    (folder := parent / "input").mkdir()
    stations = format_files.station_table(parent, PLACES)
    if write in PEER_WRITERS:
        pairs = itertools.combinations([f"XX.{name}" for name in PLACES], 2)
        write(folder, 0.1, {(*pair, "ZZ"): RNG.normal(size=41) for pair in pairs})
    elif write in RECORD_WRITERS:
        write(folder, {name: RNG.normal(size=500).astype("f4") for name in PLACES})
    elif write in SHOT_WRITERS:
        write(correlations((2, 3), 2, step=0.05, max_lag=2), folder)
    else:
        small = cube.isel(x=slice(4), y=slice(3)).assign_attrs(crs="EPSG:32632")
        write_result(small, folder / f"cube{write}")

    def read():
        if write in SUFFIXES:
            return open_cube(folder / f"cube{write}").load()
        opener = open_records if write in RECORD_WRITERS else open_gathers
        opened = opener(folder, stations=None if write in SHOT_WRITERS else stations)
        # A wrong date makes a long gap, and is no reason to fill the memory.
        return [opened.isel(time=part).load() for part in (slice(5000), slice(-5000, None))]

    return folder, sorted(f for f in folder.rglob("*") if f.is_file() and f.name != ".zgroup"), read


places = st.floats(0, 1, exclude_max=True)
changes = st.lists(st.tuples(st.booleans(), places, st.integers(1, 255)), max_size=6)


@settings(max_examples=EXAMPLES)
@given(which=places, kept=st.just(1) | places, changes=changes)
def test_cut_or_corrupted(saved, which, kept, changes):
    folder, files, read = saved
    whole = (file := files[int(which * len(files))]).read_bytes()
    content = bytearray(whole)
    for in_header, place, bits in changes:
        content[int(place * (min(len(whole), 700) if in_header else len(whole)))] ^= bits
    file.write_bytes(content[: int(kept * len(whole))])
    try:
        with warnings.catch_warnings(action="ignore"):
            read()
        message = str(folder)
    except InputError as error:
        message = str(error)
    finally:
        file.write_bytes(whole)
    # A station whose name is garbled is one that the table lacks.
    assert str(folder) in message or "no row for station" in message
    assert len(message) <= 1000


def test_rg16_that_claims_billions_of_traces(tmp_path):
    record_files.rg16(tmp_path, {"1": np.ones(500, "f4")})
    content = bytearray((file := tmp_path / "1.fcnt").read_bytes())
    second_extended_header = 32 * (3 + int(content[28:29].hex()))
    content[second_extended_header + 16] = 0x7F  # the high byte of the number of time slices
    file.write_bytes(content)
    with pytest.raises(InputError, match=r"1\.fcnt.*ends before its last trace"):
        open_records(file, stations=format_files.station_table(tmp_path, PLACES))
