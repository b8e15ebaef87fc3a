"""Reading a survey file."""

import pytest
import typer

from ifdg_gpu import InputError
from ifdg_gpu.cli import app
from ifdg_gpu.workflow.survey_file import PARSERS, read_survey

START = 'records = "my records"\nwater_depth = "0.7km"\n'
# How a command is run, and where it writes, is for `process` to say.
NOT_SETTINGS = """output overwrite config dry_run log_format checkpoint_every workers scheduler
    restart help"""


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "survey.toml").write_text(text, encoding)
        return read_survey(tmp_path / "survey.toml")

    return read


@pytest.mark.parametrize("table", ["correlate", "run", "invert"])
def test_tables_take_the_flags_of_their_commands(table):
    options = [
        name for own in typer.main.get_command(app).commands[table].params for name in own.opts
    ]
    flags = {name[2:].replace("-", "_") for name in options if name.startswith("--")}
    assert flags - {*NOT_SETTINGS.split(), *PARSERS[""]} == {*PARSERS[table]} - {*PARSERS[""]}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_units_and_paths(read, tmp_path, encoding):
    tables = '[correlate]\nwindow = "2min"\n[run]\nmodes = [0, 1]\n[invert]\nvp = "vp.csv"'
    survey = read(START + tables, encoding)
    assert survey.records == [str(tmp_path / "my records")]
    assert survey.correlate == {"window": 120}
    assert survey.run.mode_numbers == [0, 1]
    assert (survey.invert.water_depth, survey.invert.vp) == (700, str(tmp_path / "vp.csv"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('records = "r"', "water_depth is missing"),
        ('records = ""\nwater_depth = 0', "records is empty"),
        ("water_depth = 0", "either records"),
        (START + 'gathers = "g"', "not both"),
        (START + "max_lag = 30", r"under \[correlate\]"),
        (START + "[run]\nfmni = 1", "fmin"),
        (START + '[run]\nfmin = "3km"', "fmin"),
        (START + "run = 1", "must be a table"),
        (START + '[invert]\nfill = "perhaps"', "true or false"),
        ('gathers = "g"\nwater_depth = 0\n[correlate]\nfmax = 1', "is for records"),
    ],
)
def test_mistakes_are_named(read, text, message):
    with pytest.raises(InputError, match=rf"survey\.toml.*{message}"):
        read(text)
