"""The commands in the examples of docker/ run. The images are not built: that needs Docker."""

import json
from pathlib import Path

import yaml

from ifdg_gpu import save_gathers
from ifdg_gpu.io.results import open_cube
from tests.support import wavefields as waves
from tests.support.local_s3 import serving

DOCKER = Path(__file__).parents[2] / "docker"


def test_compose(ifdg, store, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("gathers.zarr").symlink_to(store)
    services = yaml.safe_load((DOCKER / "compose.yaml").read_text())["services"]
    for service in services.values():
        assert f"AS {service['build']['target']}\n" in (DOCKER / "Dockerfile").read_text()
    log = ifdg(*services["cpu"]["command"]).err
    events = [json.loads(line)["event"] for line in log.splitlines()]
    assert events == ["plan", "progress", "done"]
    assert abs(waves.relative_error(open_cube("cube.zarr"))).median() < 3e-3


def test_kubernetes_job(cupy, ifdg, monkeypatch):
    job = yaml.safe_load((DOCKER / "job.yaml").read_text())
    with serving(monkeypatch, "survey"):
        save_gathers(waves.correlations((32, 32), 2, 250.0, max_lag=14), "s3://survey/gathers.zarr")
        ifdg(*job["spec"]["template"]["spec"]["containers"][0]["args"])
        assert open_cube("s3://survey/cube.zarr").backend == "cuda"
