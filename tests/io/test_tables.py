import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ifdg_gpu import InputError
from ifdg_gpu.io.tables.stations import read_table

CLEAN = "station,x,y\nÅ1,1250.5,-40\nB2,512345.25,6543210\n"
POSITIONS = [[1250.5, -40], [512345.25, 6543210]]


@pytest.fixture
def table(tmp_path):
    def read(content):
        (tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / "t.csv")

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        *(CLEAN.replace(",", separator) for separator in ("\t", "   ", " , ", "|")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", ";").replace(".", ","),
        "Nodes of the 2026 survey, x and y\n\n" + CLEAN + ",,\n",
        "sep=,\n# " + CLEAN,
        CLEAN.replace("station,x,y", "Station Name,EASTING [m],Northing_m"),
        "y (km) x (km) station\n-0.04 1.2505 Å1\n6543.21 512.34525 B2\n",
        "station,x,y\n,km,km\nÅ1,1.2505,-0.04\nB2,512.34525,6543.21\n",
        'station,note,x,y\nÅ1,"a, b","1,250.5",\N{MINUS SIGN}40\nB2,,"512,345.25","6,543,210"\n',
        "station;x;y\nÅ1;1.250,5;-40\nB2;512 345,25;6.543.210\n",
        'station,note,x,y\nÅ1,"two\nlines",1250.5,-40\nB2,,512345.25,6543210\n',
        CLEAN.partition("\n")[2],
        CLEAN + "Total,513595.75,6543170\n",
        "station,x,y\nÅ1,1250.5 m,-40\nB2,512345.25m,6543210 m\n",
        "station,x,y\nÅ1,1.2505 km,-40 m\nB2,512345.25 m,6543.21km\n",
        "station,x (km),y\nÅ1,1.2505,-0.04\nB2,512.34525,6543.21\n",
        "station,x (km),y\nÅ1,1.2505,-40\nB2,512.34525,6543210\n",
    ],
)
def test_as_people_save_them(table, content):
    found = table(content)
    assert (found.names, found.positions.geographic) == (["Å1", "B2"], False)
    np.testing.assert_allclose(found.positions.values, POSITIONS, rtol=1e-12)


def test_spreadsheet(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet()
    for row in (["Survey"], [], ["Station", "Lat (deg)", "Lon (°)"], [7, 28.125, -90.5]):
        sheet.append(row)
    book.save(tmp_path / "nodes")
    found = read_table(tmp_path / "nodes").positions_of_stations(["XX.007"])
    assert (found.values.tolist(), found.geographic) == ([[-90.5, 28.125]], True)


def test_files_are_matched_however_their_paths_are_written(table, tmp_path):
    found = table("file,x,y\nD:\\data\\a\\Shot.RSF,1,2\nb/shot.rsf,3,4\nthird,5,6\n")
    files = [tmp_path / name for name in ("b/shot.rsf", "third.rsf", "a/shot.rsf")]
    assert found.positions_of_files(files).values[:, 0].tolist() == [3, 5, 1]
    with pytest.raises(InputError, match="2 rows match"):
        found.positions_of_files([tmp_path / "c/shot.rsf"])
    with pytest.raises(InputError, match="no row for the file"):
        found.positions_of_files([tmp_path / "fourth.rsf"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("station;x;y\nA;1,250;2,500\n", "line 2 has '1,250' for x, which is ambiguous"),
        ("station;x;y\nA;1.250;2.500\n", "ambiguous"),
        ("station,x,y\nA,1,5,2,5\n", "line 2 has more columns"),
        ("station,x,y\nA,1,2\nB,3\n", "line 3 has '' for y"),
        ("station,x,y\nA,1,2\nB,nan,2\n", "line 3 has 'nan'"),
        ("station,x,easting,y\nA,1,2,3\n", "both 'x' and 'easting'"),
        ("station,x (furlong),y\nA,1,2\n", "furlong"),
        ("station,lon,lat\nA,28,-95\n", "not a longitude and a latitude"),
        ("A 10.5 46.2\nB 10.6 46.3\n", "metres or in degrees"),
        ("net,sta,X,Y\nXX,A,-116.6016,33.5014\nXX,B,-116.6,33.5\n", "0.0016 m wide"),
        ("station,x,y\nA,0.8 km,0\nB,700,0\n", "line 3 gives no unit for x"),
        ("station,x,y\n", "no rows"),
        ("", "no header"),
    ],
)
def test_says_why_not(table, content, message):
    with pytest.raises(InputError, match=rf"t\.csv: .*{message}"):
        table(content)


def test_column_that_says_degrees(table, caplog):
    found = table("net,sta,X,Y,altitude,coordinates\nXX,A,-116.6016,33.5014,0,DEG\n")
    assert (found.names, found.positions.row(0)) == (["XX.A"], (-116.6016, 33.5014, True))
    assert "not used: altitude" in caplog.text


@pytest.mark.parametrize(
    "content",
    [
        "A 0 0\nB 100.5 0\nC 0 70\n",
        "A 0 0\nB 5 0\nC 0 5\n",
        "station,x,y\nA,0,0\nB,0.012,0\nC,0,0.012\n",
        "station,x,y\nA,100,50\nB,102,50\nC,100,50.5\n",
    ],
)
def test_small_arrays_in_metres(table, content):
    assert not table(content).positions.geographic


PIECES = [
    *',;\t "\n\n\n#.(',
    "x",
    "y",
    "station",
    "lon",
    "lat",
    "(km)",
    "1",
    "1,250",
    "1e999",
    "-2.5",
]


@settings(max_examples=500)
@given(
    start=st.sampled_from(["", "station,x,y\n", "x;y\n", "# lon lat\n", "PK\3\4"]),
    rest=st.lists(st.sampled_from(PIECES)).map("".join).map(str.encode) | st.binary(),
)
def test_any_file_ends_in_a_result_or_a_clear_error(table, start, rest):
    try:
        outcome = np.isfinite(table(start.encode() + rest).positions.values).all()
    except InputError as error:
        outcome = "t.csv" in str(error)
    assert outcome
