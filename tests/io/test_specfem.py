"""SPECFEM3D's folders, as its examples have them."""

import struct

import numpy as np
import pytest

from ifdg_gpu import DataWarning, InputError, open_gathers

STATIONS = "A DB 2000 1000 0 0\nB DB 2000 3000 0 0\nC DB 5000 2000 0 0\n"
FORCE = "FORCE 001\nlatorUTM: 700.0\nlongorUTM: 500.0\n"
SEISMOGRAM = "".join(f" {time:.6f} 1.000000E+00\n" for time in np.arange(101) / 10 - 1)


@pytest.fixture
def run(tmp_path):
    def run(text=True, **files):
        """A double underscore in a name stands for a slash. None leaves a file out."""
        usual = {
            "DATA__STATIONS": STATIONS,
            "DATA__CMTSOLUTION": "longorUTM: 8000.0\nlatorUTM: 9000.0\n",
        }
        usual |= {f"OUTPUT_FILES__DB.{name}.BXZ.semv": SEISMOGRAM for name in "ABC" * text}
        for name, content in (usual | files).items():
            (path := tmp_path / name.replace("__", "/")).parent.mkdir(exist_ok=True)
            if content is not None:
                path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return open_gathers(tmp_path / "OUTPUT_FILES")

    return run


def source(gathers):
    return gathers.source_x.item(), gathers.source_y.item()


def test_par_file_chooses_the_source(run):
    with pytest.raises(InputError, match="give different sources"):
        run(DATA__FORCESOLUTION=FORCE)
    assert source(run(DATA__Par_file="USE_FORCE_POINT_SOURCE = .true.\n")) == (500, 700)
    assert source(run(DATA__Par_file="USE_FORCE_POINT_SOURCE = .false. # so\n")) == (8000, 9000)


def test_key_of_the_longitude_may_be_spelt_otherwise(run):
    gathers = run(DATA__CMTSOLUTION=None, DATA__FORCESOLUTION=FORCE.replace("longor", "lonor"))
    assert source(gathers) == (500, 700)


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"NOISE_TOMOGRAPHY__irec_main_noise": "2\n"}, (3000, 2000)),
        (
            {"OUTPUT_FILES__irec_main_noise": " The main receiver is: (RECEIVER ID)   2\n"},
            (3000, 2000),
        ),
        (
            {"NOISE_TOMOGRAPHY__irec_main_noise": "2", "DATA__STATIONS_FILTERED": STATIONS[19:]},
            (2000, 5000),
        ),
    ],
)
def test_noise_correlations(run, files, expected):
    gathers = run(DATA__Par_file="NOISE_TOMOGRAPHY = 2\nNSTEP = 51\nDT = 0.1d0\n", **files)
    assert source(gathers) == expected
    np.testing.assert_allclose(gathers.time[[0, -1]], [-5, 5])


def test_source_time_function_is_passed_over(run):
    names = (f"OUTPUT_FILES__plot_source_time_function{n}.txt" for n in ("", "12"))
    assert run(**dict.fromkeys(names, SEISMOGRAM)).sizes["station"] == 3


@pytest.mark.parametrize(
    "text",
    [STATIONS.replace(" ", "\t", 5), STATIONS.replace(" ", "\t").replace("B\tDB", "B\t\tDB")],
)
def test_any_white_space_in_stations(run, text):
    assert run(DATA__STATIONS=text).x.values.tolist() == [1000, 3000, 2000]


def test_shallowest_of_stations_above_each_other(run):
    files = {
        "OUTPUT_FILES__DB.D.BXZ.semv": SEISMOGRAM,
        "DATA__STATIONS": "D DB 2000 1000 0 500\n" + STATIONS,
    }
    with pytest.warns(DataWarning, match="left out: DB.D"):
        assert run(**files).station.values.tolist() == ["DB.A", "DB.B", "DB.C"]


def test_su_output(run):
    content = b""
    for x, y in ((1000, 2000), (3000, 2000), (2000, 5000)):
        header = bytearray(240)
        struct.pack_into("<4i", header, 72, 8000, 9000, x, y)
        struct.pack_into("<2H", header, 114, 100, 50)
        content += header + np.ones(100, "<f4").tobytes()
    files = {f"OUTPUT_FILES__0_v{letter}_SU": content for letter in "xz"}
    with pytest.warns(DataWarning, match="no Par_file"):
        run(text=False, **files)
    gathers = run(text=False, DATA__Par_file="DT = 2.5d-2\nNTSTEP_BETWEEN_OUTPUT_SAMPLE = 2\n")
    assert (source(gathers), gathers.time[1]) == ((8000, 9000), 0.05)
    assert gathers.amplitude[0, :, 0, 0].to_series().to_dict() == {"X": 1, "Z": -1}
