"""A real S3 server on loopback, behind a proxy that can spoil its answers."""

import contextlib
import http.client
import http.server
import logging
import socket
import threading
import uuid
from pathlib import Path

import boto3
import pytest
from moto.server import ThreadedMotoServer

KEY, SECRET = "AKIAFAKEKEYFORTESTS0", "fake/secret+for-tests-only-0123456789"
BUCKET = "lake"
_CODES = {403: "AccessDenied", 500: "InternalError", 503: "ServiceUnavailable"}


class _Proxy(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def relay(self):
        sent = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        fault = self.server.spoil(self.command, self.path)
        if fault:
            self.server.injected.append(fault)
        if isinstance(fault, int):
            quoted = self.headers["Authorization"]
            body = f"<Error><Code>{_CODES[fault]}</Code><Message>{quoted}</Message></Error>"
            return self.answer(fault, [("Content-Length", len(body))], body.encode())
        if fault == "drop":
            return self.hang_up()
        upstream = http.client.HTTPConnection("127.0.0.1", self.server.upstream)
        upstream.request(self.command, self.path, sent, dict(self.headers))
        with upstream.getresponse() as response:
            body, headers = response.read(), response.getheaders()
        upstream.close()
        self.answer(response.status, headers, body[: len(body) // 2] if fault else body)
        return self.hang_up() if fault else None

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    def answer(self, status, headers, body):
        self.send_response_only(status)
        for name, value in headers:
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def hang_up(self):
        self.close_connection = True
        self.connection.shutdown(socket.SHUT_RDWR)

    def log_message(self, *_):
        pass


class S3(http.server.ThreadingHTTPServer):
    """`spoil(method, path)` returns None, a status, "drop", or "cut" for half of the body."""

    def __init__(self, upstream):
        super().__init__(("127.0.0.1", 0), _Proxy)
        self.upstream, self.injected, self.spoil = upstream, [], lambda *_: None
        self.endpoint = f"http://127.0.0.1:{self.server_port}"
        self.options = {
            "key": KEY,
            "secret": SECRET,
            "endpoint_url": self.endpoint,
            "client_kwargs": {"region_name": "us-east-1"},
            # Or botocore would hide the faults, with pauses of many seconds.
            "config_kwargs": {"retries": {"total_max_attempts": 1}},
        }
        self.direct = boto3.client(
            "s3",
            region_name="us-east-1",
            endpoint_url=f"http://127.0.0.1:{upstream}",
            aws_access_key_id=KEY,
            aws_secret_access_key=SECRET,
        )
        self.direct.create_bucket(Bucket=BUCKET)

    def upload(self, path, url=None):
        path = Path(path)
        url = url or f"s3://{BUCKET}/{uuid.uuid4().hex}/{path.name}"
        prefix = Path(url.removeprefix(f"s3://{BUCKET}/"))
        for file in filter(Path.is_file, [path, *path.rglob("*")]):
            key = (prefix / file.relative_to(path)).as_posix()
            self.direct.put_object(
                Bucket=BUCKET, Key=key, Body=file.read_bytes(), ACL="public-read"
            )
        return url


@contextlib.contextmanager
def s3_server():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    moto = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("NO_PROXY", "127.0.0.1")
        moto.start()
        try:
            with S3(moto.get_host_and_port()[1]) as proxy:
                threading.Thread(target=proxy.serve_forever, args=(0.05,)).start()
                try:
                    yield proxy
                finally:
                    proxy.shutdown()
        finally:
            moto.stop()
