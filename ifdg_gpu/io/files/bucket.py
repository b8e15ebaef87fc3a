"""Paths in S3 and Google Cloud Storage.

A path holds only its address. Each process finds credentials for itself, so that none is ever
stored, logged or sent to a worker.
"""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import lru_cache
from importlib import import_module
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from ifdg_gpu.datasets.errors import InputError, import_extra

RETRIES = 10
_FIRST_WAIT, _LONGEST_WAIT = 0.1, 15  # s


class FileFacts(NamedTuple):
    size: int
    stamp: str
    """Changes whenever the file is written."""


class _Aws(NamedTuple):
    session: Any
    endpoint: str | None
    region: str
    credentials: Any


def _cloud(module: str) -> Any:
    return import_extra(module, "cloud", "Object storage")


def _environment() -> tuple[tuple[str, str], ...]:
    """The key of the caches below: a program may change its credentials as it runs."""
    return tuple(item for item in os.environ.items() if item[0].startswith(("AWS_", "GOOGLE_")))


@lru_cache(1)
def _aws(environment: object) -> _Aws:
    session = _cloud("boto3").Session(region_name=os.environ.get("AWS_REGION"))
    endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
    endpoint = endpoint or session._session.get_scoped_config().get("endpoint_url")
    return _Aws(session, endpoint, session.region_name or "us-east-1", session.get_credentials())


@lru_cache(64)
def _store(scheme: str, bucket: str, prefix: str | None, environment: object) -> Any:
    stores = _cloud("obstore.store")
    waits = {"init_backoff": _FIRST_WAIT, "max_backoff": _LONGEST_WAIT}
    backoff = {name: timedelta(seconds=wait) for name, wait in waits.items()} | {"base": 2}
    options: dict[str, Any] = {
        "prefix": prefix,
        "retry_config": {
            "max_retries": RETRIES,
            "backoff": backoff,
            "retry_timeout": timedelta(minutes=3),
        },
        # Plain HTTP is used only where the user names an endpoint that asks for it.
        "client_options": {"timeout": "300s", "allow_http": True},
    }
    if scheme == "gs":
        return stores.GCSStore(bucket, **options)
    aws = _aws(environment)
    options["region"] = aws.region
    if aws.endpoint:
        options["endpoint"] = aws.endpoint
    if aws.credentials is None:
        return stores.S3Store(bucket, skip_signature=True, **options)
    provider = import_module("obstore.auth.boto3").Boto3CredentialProvider(
        aws.session, ttl=timedelta(minutes=9)
    )
    return stores.S3Store(bucket, credential_provider=provider, **options)


def is_bucket_error(error: BaseException) -> bool:
    home = type(error).__module__.split(".")[0]
    return home in ("obstore", "pyo3_object_store", "botocore")


def cause_of(error: BaseException) -> str:
    """Return the gist of an error. A server's full reply can quote the request's credentials."""
    code = re.search(r"<Code>(\w+)</Code>", str(error))
    line = re.split(r"\n|<\?xml|<Error| \[\w[\w ]*=", str(error))[0].strip()
    return f"{line} {code[1]}" if code else line


@dataclass(frozen=True)
class BucketPath:
    """Behaves like the part of `pathlib.Path` that stores need."""

    scheme: str
    bucket: str
    key: str

    def __str__(self) -> str:
        return f"{self.scheme}://{self.bucket}/{self.key}"

    def __truediv__(self, name: str) -> "BucketPath":
        return replace(self, key=f"{self.key}/{name}".strip("/"))

    @property
    def name(self) -> str:
        return PurePosixPath(self.key).name

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.key).suffix

    def with_name(self, name: str) -> "BucketPath":
        return replace(self, key=self.key.rpartition("/")[0]) / name

    def resolve(self) -> "BucketPath":
        return self

    @contextmanager
    def access(self, below: bool = False) -> Iterator[Any]:
        """Yield the obstore of the bucket, or of what is `below` this path, and explain errors."""
        try:
            yield _store(self.scheme, self.bucket, (below and self.key) or None, _environment())
        except Exception as error:
            if not is_bucket_error(error):
                raise
            raise InputError(
                f"{self}: object storage failed ({cause_of(error)}). Check the bucket's name and "
                "region, the credentials and the network."
            ) from None

    def is_file(self) -> bool:
        with self.access() as store:
            try:
                store.head(self.key)
            except FileNotFoundError:
                return False
        return True

    def is_dir(self) -> bool:
        with self.access(below=True) as store:
            return bool(next(iter(store.list(chunk_size=1)), None))

    def exists(self) -> bool:
        return self.is_dir() or self.is_file()

    def read_bytes(self) -> bytes:
        with self.access() as store:
            return bytes(store.get(self.key).bytes())

    def write_bytes(self, content: bytes | memoryview) -> None:
        with self.access() as store:
            store.put(self.key, bytes(content))

    def upload(self, file: Path) -> None:
        with self.access() as store:
            store.put(self.key, file)

    def copy_to(self, target: "BucketPath") -> None:
        with self.access() as store:
            store.copy(self.key, target.key)

    def files(self) -> dict[str, FileFacts]:
        with self.access(below=True) as store:
            listed = (file for page in store.list() for file in page)
            return {file["path"]: FileFacts(file["size"], str(file["e_tag"])) for file in listed}

    def delete(self, names: list[str]) -> None:
        """Delete files below this path, of which some may be gone already."""
        with self.access(below=True) as store:
            for name in names:
                with suppress(FileNotFoundError):
                    store.delete(name)

    def tensorstore_spec(self) -> dict[str, Any] | None:
        """Return what TensorStore needs to read below this path, if it is to be tried."""
        if self.scheme != "s3":
            return None
        aws = _aws(_environment())
        method = getattr(aws.credentials, "method", None)
        kind = {None: "anonymous", "env": "environment"}.get(method, "default")
        delays = {"initial_delay": f"{_FIRST_WAIT}s", "max_delay": f"{_LONGEST_WAIT}s"}
        return {
            "driver": "s3",
            "bucket": self.bucket,
            "path": f"{self.key}/",
            "aws_region": aws.region,
            "aws_credentials": {"type": kind},
            "s3_request_retries": {"max_retries": RETRIES, **delays},
        } | ({"endpoint": aws.endpoint} if aws.endpoint else {})
