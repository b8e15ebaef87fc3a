import itertools
import json
import time

import pytest
import xarray as xr

from ifdg_gpu import InputError, open_gathers, phase_velocity, save_gathers
from ifdg_gpu.io.files import claims
from ifdg_gpu.io.files.places import for_zarr, locate
from ifdg_gpu.io.results import open_cube
from tests.support.batch_runs import assert_same_to_1e_6, command, events, start
from tests.support.local_s3 import CREDENTIALS, serving
from tests.support.wavefields import BAND

FREQUENCIES = ("--frequencies", ",".join(map(str, BAND)))


@pytest.fixture
def s3(monkeypatch):
    with serving(monkeypatch) as server:
        server.url = f"s3://{server.bucket}"
        yield server


@pytest.fixture
def uploaded(s3, store):
    for file in (file for file in store.rglob("*") if file.is_file()):
        key = f"in/gathers.zarr/{file.relative_to(store)}"
        s3.client.put_object(Bucket=s3.bucket, Key=key, Body=file.read_bytes())
    return f"{s3.url}/in/gathers.zarr"


def contents(s3, prefix=""):
    listed = s3.client.list_objects_v2(Bucket=s3.bucket, Prefix=prefix).get("Contents", [])
    keys = (item["Key"] for item in listed)
    return {key: s3.client.get_object(Bucket=s3.bucket, Key=key)["Body"].read() for key in keys}


def test_run_matches_the_run_on_disk(s3, uploaded, cube_of_store, ifdg, tmp_path):
    log = ifdg("run", uploaded, "-o", f"{s3.url}/cube.zarr/", *FREQUENCIES).err
    stored = contents(s3, "cube.zarr")
    for key, content in stored.items():
        (tmp_path / key).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / key).write_bytes(content)
    assert [path.name for path in tmp_path.iterdir()] == ["cube.zarr"]
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "cube.zarr"), cube_of_store)
    assert not any(secret in f"{log}{stored}" for secret in CREDENTIALS.values())
    ifdg("plot", f"{s3.url}/cube.zarr", "-o", f"{s3.url}/gather.png", "--kind", "gather")
    assert contents(s3, "gather")["gather.png"].startswith(b"\x89PNG")


def test_saving_and_replacing(s3, gathers):
    save_gathers(gathers, address := f"{s3.url}/gathers.zarr")
    with pytest.raises(InputError, match="already exists"):
        save_gathers(gathers, address)
    save_gathers(one := gathers.isel(source=[2]), address, overwrite=True)
    xr.testing.assert_equal(open_gathers(address), one)
    assert [key for key in contents(s3) if "amplitude/c/" in key or "partial" in key] == [
        "gathers.zarr/amplitude/c/0/0/0/0"
    ]


def test_failed_requests_are_retried(s3, uploaded, cube, ifdg):
    requests = itertools.count()
    s3.refuse = lambda request: 503 if next(requests) % 9 == 0 else None
    ifdg("run", uploaded, "-o", f"{s3.url}/cube.zarr", *FREQUENCIES)
    assert_same_to_1e_6(open_cube(f"{s3.url}/cube.zarr"), cube)


@pytest.mark.parametrize("refused", ["/in/", "amplitude/c/1", "staging", "checkpoint/"])
def test_refusals_are_explained_without_credentials(s3, uploaded, ifdg, refused):
    s3.refuse = lambda request: 403 if refused in request["PATH_INFO"] else None
    error = ifdg("run", uploaded, "-o", f"{s3.url}/cube.zarr", *FREQUENCIES, status=2).err
    assert error.splitlines()[-1].startswith(f"Error: {s3.url}")
    assert not any(secret in error for secret in CREDENTIALS.values())
    s3.refuse = lambda request: None
    assert not contents(s3, "cube.zarr/")


def test_bad_addresses(s3, ifdg):
    error = ifdg("info", f"s3://name:pass/word@{s3.bucket}/gathers.zarr", status=2).err
    assert "Credentials come from the environment" in error
    assert "pass" not in error
    assert "no such file" in ifdg("info", f"{s3.url}/absent.zarr", status=2).err
    assert "NoSuchBucket" in ifdg("info", "s3://absent/gathers.zarr", status=2).err
    assert "s3:// or gs://" in ifdg("info", "az://container/gathers.zarr", status=2).err


def test_truncated_and_absent_chunks(s3, uploaded):
    key = "in/gathers.zarr/amplitude/c/2/0/0/0"
    s3.client.put_object(Bucket=s3.bucket, Key=key, Body=contents(s3, key)[key][:-100])
    with pytest.raises(InputError, match="truncated"):
        phase_velocity(uploaded, frequencies=BAND)
    s3.client.delete_object(Bucket=s3.bucket, Key=key)
    assert open_gathers(uploaded).amplitude[2].isnull().all()


def test_killed_run_carries_on_and_a_live_one_is_left_alone(s3, long_survey, ifdg, monkeypatch):
    arguments = command(long_survey[0], output := f"{s3.url}/cube.zarr")
    with start(arguments) as first:
        while not locate(f"{output}.partial/checkpoint/manifest.json").is_file():
            assert first.poll() is None, first.stderr.read()
            time.sleep(0.02)
        assert "another run is writing" in ifdg(*arguments, status=2).err
        first.kill()
    assert not contents(s3, "cube.zarr/")
    monkeypatch.setattr(claims, "RENEWAL_SECONDS", 0.2)
    assert "resume" in events(ifdg(*arguments, "--checkpoint-every", "60").err)
    assert_same_to_1e_6(open_cube(output), long_survey[1])
    assert not contents(s3, "cube.zarr.partial")


def test_half_copied_output_does_not_open_and_is_completed(s3, uploaded, cube, ifdg):
    arguments = ("run", uploaded, "-o", output := f"{s3.url}/cube.zarr", *FREQUENCIES)
    s3.refuse = lambda request: 403 if "cube.zarr/fold/c/1" in request["PATH_INFO"] else None
    ifdg(*arguments, status=2)
    s3.refuse = lambda request: None
    assert contents(s3, "cube.zarr/")
    with pytest.raises(FileNotFoundError):
        xr.open_zarr(for_zarr(locate(output)))
    ifdg(*arguments)
    assert_same_to_1e_6(open_cube(output), cube)


def test_run_that_has_lost_its_lease_stops(s3):
    with claims.claimed(locate(f"{s3.url}/lock"), "the output") as confirm:
        confirm()
        s3.client.put_object(Bucket=s3.bucket, Key="lock", Body=b"someone else")
        with pytest.raises(InputError, match="another run"):
            confirm()
    assert contents(s3) == {"lock": b"someone else"}


def test_reading_from_a_gs_address(s3, uploaded, gathers, monkeypatch):
    """Reads in Google's XML interface are those of S3, so the same server answers them."""
    s3.client.put_bucket_acl(Bucket=s3.bucket, ACL="public-read")
    for key in contents(s3):
        s3.client.put_object_acl(Bucket=s3.bucket, Key=key, ACL="public-read")
    account = dict.fromkeys(("private_key", "private_key_id", "client_email"), "")
    account |= {"gcs_base_url": s3.endpoint, "disable_oauth": True}
    monkeypatch.setenv("GOOGLE_SERVICE_ACCOUNT_KEY", json.dumps(account))
    xr.testing.assert_equal(open_gathers(uploaded.replace("s3://", "gs://")), gathers)
