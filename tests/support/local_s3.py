"""An S3 server on loopback, with dummy credentials, which can be made to fail."""

import logging
import os
import threading
import uuid
from contextlib import contextmanager

import boto3
import moto.backends
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server
from werkzeug.wrappers import Response

CREDENTIALS = {
    "AWS_ACCESS_KEY_ID": "DUMMYKEYID0000000000",
    "AWS_SECRET_ACCESS_KEY": "dummy-secret-0000000000",
    "AWS_SESSION_TOKEN": "dummy-token-0000000000",
}


class LocalS3:
    def __init__(self):
        self.refuse = lambda request: None
        """Returns the status to answer a request with, or None to serve it."""
        self._moto, self._lock = DomainDispatcherApplication(create_backend_app), threading.Lock()

    def __call__(self, request, respond):
        with self._lock:  # moto's conditional writes are not atomic
            if (status := self.refuse(request)) is None:
                return self._moto(request, respond)
        request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
        # As S3 does, quote what the request was signed with.
        quoted = f"{request.get('HTTP_AUTHORIZATION')} {request.get('HTTP_X_AMZ_SECURITY_TOKEN')}"
        body = f"<Error><Code>Refused{status}</Code><Message>{quoted}</Message></Error>"
        return Response(body, status)(request, respond)


@contextmanager
def serving(monkeypatch, bucket=None):
    """Yield the server, with the environment pointing at it and at nothing else."""
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    for name in [name for name in os.environ if name.startswith(("AWS_", "GOOGLE_"))]:
        monkeypatch.delenv(name)
    s3 = LocalS3()
    server = make_server("127.0.0.1", 0, s3, threaded=True)
    s3.endpoint, s3.bucket = f"http://127.0.0.1:{server.port}", bucket or uuid.uuid4().hex
    environment = CREDENTIALS | {
        "AWS_ENDPOINT_URL": s3.endpoint,
        "AWS_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "NO_PROXY": "127.0.0.1",
        **dict.fromkeys(("GCE_METADATA_HOST", "GCE_METADATA_IP"), f"127.0.0.1:{server.port}"),
    }
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
    try:
        s3.client = boto3.Session().client("s3", endpoint_url=s3.endpoint)
        moto.backends.get_backend("s3").reset()  # all servers of a process share their buckets
        s3.client.create_bucket(Bucket=s3.bucket)
        yield s3
    finally:
        server.shutdown()
