import pytest

SETTINGS = """\
# Réglages
fmin = 0.3
fmax = "700mHz"

[run]
df = 0.2
median-size = 3

[run.torus]
inner_velocity = "0.83km/s"
outer_velocity = 840
inner_time = 5
outer_time = -4
taper = 2

[plot]
point = ["5km,4km"]
"""


@pytest.fixture
def plan(ifdg, store, tmp_path):
    def run(content, *flags, status=0):
        (tmp_path / "s.toml").write_bytes(content)
        arguments = ("run", store, "--dry-run", "--config", tmp_path / "s.toml", *flags)
        return ifdg(*arguments, status=status)

    return run


@pytest.mark.parametrize(
    "content",
    [
        *(SETTINGS.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "cp1252")),
        SETTINGS.replace("\n", "\r\n").encode(),
        SETTINGS.replace("fmin", "FMIN").replace("[run", "[Run").encode(),
    ],
    ids=["utf-8", "mark", "utf-16", "cp1252", "crlf", "capitals"],
)
def test_any_ordinary_file(plan, content):
    facts = plan(content).out
    assert "0.3 to 0.7 Hz, 3 frequencies" in facts
    assert "r / 840 m/s -4 s to r / 830 m/s +5 s, taper 2 s" in facts


def test_flags_override_the_file(plan):
    assert "0.3 to 0.5 Hz, 2 frequencies" in plan(SETTINGS.encode(), "--fmax", "0.5").out


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("fmaks = 1", "Did you mean 'fmax'"),
        ("fmax = 0,8", "decimal point"),
        ("fmax = 1\nFMAX = 2", "set twice"),
        ("[torus]\ntaper = 1", "inner_velocity"),
        ("#" * 1_000_001, "at most 1 MB"),
    ],
    ids=["misspelt", "comma", "twice", "incomplete", "huge"],
)
def test_mistakes(plan, text, message):
    error = plan(text.encode(), status=2).err
    assert "s.toml" in error
    assert message in error
