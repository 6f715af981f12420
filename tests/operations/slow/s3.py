"""An S3-compatible server on loopback, which can go away in the middle of a request and come back with its objects."""

import logging
import re
import socket
import threading

import boto3
from botocore.config import Config
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

from tests.operations.slow.processes import LOOPBACK, assert_only_loopback, free_port

KEY, SECRET, REGION = "made-up-key", "made-up-secret", "us-east-1"


class Bucket:
    """Moto keeps the objects in this process, so they outlast the server that hands them out."""

    def __init__(self, name):
        self.name, self.uri, self._port = name, f"s3a://{name}", free_port()
        self.endpoint = f"http://{LOOPBACK}:{self._port}"
        self._moto, self._last_request = DomainDispatcherApplication(create_backend_app), None
        self.gone = threading.Event()
        keys = {"aws_access_key_id": KEY, "aws_secret_access_key": SECRET, "region_name": REGION}
        self._client = boto3.client("s3", endpoint_url=self.endpoint, config=Config(proxies={}), **keys)
        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        self.come_back()
        self._client.create_bucket(Bucket=name)

    def come_back(self):
        self._server, self._last_request = make_server(LOOPBACK, self._port, self._answer, threaded=True), None
        self.gone.clear()
        threading.Thread(target=self._server.serve_forever, daemon=True).start()
        assert self._port in assert_only_loopback()

    def go_away(self):
        self._server.shutdown()
        self._server.server_close()
        self.gone.set()

    def go_away_at(self, pattern):
        """Close the port at the first request that matches, such as `GET /bucket/key`, and leave it unanswered."""
        self._last_request = re.compile(pattern)

    def _answer(self, request, respond):
        if self._last_request and self._last_request.fullmatch("{REQUEST_METHOD} {PATH_INFO}".format_map(request)):
            self.go_away()
            request["werkzeug.socket"].shutdown(socket.SHUT_RDWR)
            raise ConnectionAbortedError
        return self._moto(request, respond)

    def put(self, folder):
        """Upload what is in a folder."""
        for file in filter(lambda file: file.is_file(), folder.rglob("*")):
            self._client.put_object(Bucket=self.name, Key=file.relative_to(folder).as_posix(), Body=file.read_bytes())

    def get(self, folder):
        """Download every object into a folder, and give that."""
        for page in self._client.get_paginator("list_objects_v2").paginate(Bucket=self.name):
            for key in (found["Key"] for found in page.get("Contents", ()) if not found["Key"].endswith("/")):
                (folder / key).parent.mkdir(parents=True, exist_ok=True)
                (folder / key).write_bytes(self._client.get_object(Bucket=self.name, Key=key)["Body"].read())
        return folder
