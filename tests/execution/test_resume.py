"""However a run ends, the same command carries on and gives the same cube."""

import errno
import os
import shutil
import signal
import time
from pathlib import Path

import pytest
import xarray as xr

from ifdg_gpu import open_gathers, save_gathers
from ifdg_gpu.execution.passes import Passes
from ifdg_gpu.io.files import snapshots
from ifdg_gpu.io.files.snapshots import Snapshots
from tests.support.batch_runs import (
    FIRST_STACK,
    assert_same_to_1e_6,
    command,
    events,
    start,
)
from tests.support.compare import assert_same_cube


@pytest.fixture
def output(tmp_path):
    return tmp_path / "out" / "cube.zarr"


@pytest.fixture
def fill_disk(ifdg, monkeypatch):
    """Run a command on a disk that is full after so many files of checkpoints."""

    def run(arguments, files=55):
        write, written = snapshots.write_durably, []

        def write_until_full(file, content):
            written.append(file)
            if len(written) > files:
                write(file, content[:10] if "manifest" not in file.name else file.read_bytes())
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            write(file, content)

        with monkeypatch.context() as patch:
            patch.setattr(snapshots, "write_durably", write_until_full)
            assert "the disk is full" in ifdg(*arguments, status=2).err

    return run


def wait_for_checkpoint(process, output):
    while not Path(f"{output}.partial/checkpoint/manifest.json").exists():
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.002)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_signal_checkpoints_and_exits(long_survey, output, ifdg, monkeypatch, number):
    gathers, expected = long_survey
    add = Passes.add

    def signalled(passes, sums, stop, save):
        def after_each():
            save()
            if sums.done[0] == stop // 4:
                signal.raise_signal(number)

        add(passes, sums, stop, after_each)

    arguments = command(gathers, output, "--checkpoint-every", "60min")
    with monkeypatch.context() as patch:
        patch.setattr(Passes, "add", signalled)
        done = events(ifdg(*arguments, status=128 + number).err)["interrupted"]["done"]
    assert 6 / 24 <= done / FIRST_STACK + 1e-9 <= 8 / 24
    assert not output.exists()
    log = events(ifdg(*arguments).err)
    assert log["resume"]["done"] == done
    assert log["progress"]["bytes_total"] < 0.9 * log["plan"]["bytes_total"]  # of two stacks
    xr.testing.assert_equal(xr.open_zarr(output), expected)


def test_second_run_is_refused_and_sigterm_ends_the_first(long_survey, output, ifdg):
    arguments = command(long_survey[0], output)
    with start(arguments) as first:
        wait_for_checkpoint(first, output)
        first.send_signal(signal.SIGSTOP)
        try:
            assert "another run is writing" in ifdg(*arguments, "--overwrite", status=2).err
        finally:
            first.terminate()
            first.send_signal(signal.SIGCONT)
        assert "interrupted" in events(first.stderr.read())
    assert first.returncode == 143
    ifdg(*arguments)
    assert_same_to_1e_6(output, long_survey[1])


def test_full_disk(long_survey, output, ifdg, fill_disk):
    fill_disk(arguments := command(long_survey[0], output))
    assert not output.exists()
    assert events(ifdg(*arguments).err)["resume"]["done"] == pytest.approx(5 / 24 * FIRST_STACK)
    assert_same_to_1e_6(output, long_survey[1])


@pytest.mark.parametrize(("first", "second"), [("1.7MB", "1GB"), ("1GB", "1.7MB")])
def test_memory_may_change(long_survey, output, ifdg, fill_disk, first, second):
    arguments = command(long_survey[0], output)
    fill_disk([*arguments, "--memory", first], files=170)
    log = events(ifdg(*arguments, "--memory", second).err)
    assert ("in 2 pass" in log["plan"]["message"]) == (second == "1GB")
    assert 0.3 < log["resume"]["done"] < 1
    assert_same_cube(xr.open_zarr(output), long_survey[1])


def test_changed_settings_are_noticed(long_survey, output, ifdg, fill_disk):
    fill_disk(command(long_survey[0], output, "--side", "acausal"))
    arguments = command(long_survey[0], output)
    assert "side" in events(ifdg(*arguments, status=2).err)["error"]["message"]
    assert Path(f"{output}.partial/checkpoint/manifest.json").exists()
    assert "resume" not in events(ifdg(*arguments, "--overwrite").err)
    assert_same_to_1e_6(output, long_survey[1])


def test_changed_input_is_noticed(long_survey, output, ifdg, fill_disk, tmp_path):
    original, gathers = open_gathers(long_survey[0]).load(), tmp_path / "gathers.zarr"
    save_gathers(-original, gathers)
    fill_disk(command(gathers, output))
    save_gathers(original, gathers, overwrite=True)
    assert "changed since: input data." in ifdg(*command(gathers, output), status=2).err


def test_input_that_changes_during_the_run(long_survey, output, ifdg, tmp_path, monkeypatch):
    gathers, save = shutil.copytree(long_survey[0], tmp_path / "gathers.zarr"), Snapshots.save
    chunk = gathers / "amplitude/c/0/0/0/0"
    monkeypatch.setattr(Snapshots, "save", lambda *arguments: (chunk.touch(), save(*arguments)))
    assert "changed while it was being read" in ifdg(*command(gathers, output), status=2).err
    assert not any(output.parent.iterdir())


@pytest.mark.parametrize("pattern", ["3-*", "manifest.json"])
def test_damaged_checkpoint_is_not_used(long_survey, output, ifdg, fill_disk, pattern):
    fill_disk(arguments := command(long_survey[0], output))
    for file in Path(f"{output}.partial/checkpoint").glob(pattern):
        file.write_bytes(file.read_bytes().replace(b"5", b"7"))
    assert "damaged" in ifdg(*arguments).err
    assert_same_to_1e_6(output, long_survey[1])


def test_run_that_died_just_after_publishing(long_survey, output, ifdg, monkeypatch):
    clear = Snapshots.clear

    def die(self):
        if output.exists():
            raise SystemExit(137)
        clear(self)

    with monkeypatch.context() as patch:
        patch.setattr(Snapshots, "clear", die)
        ifdg(*command(long_survey[0], output), status=137)
    ifdg(*command(long_survey[0], output))
    assert "already exists" in ifdg(*command(long_survey[0], output), status=2).err
    assert list(output.parent.iterdir()) == [output]


def test_checkpoint_of_a_gpu_carries_on_on_the_cpu(cupy, long_survey, output, ifdg, fill_disk):
    fill_disk(command(long_survey[0], output, "--backend", "cuda"))
    assert "resume" in events(ifdg(*command(long_survey[0], output)).err)
    assert_same_cube(xr.open_zarr(output), long_survey[1])
