"""A private S3: moto's server, on loopback."""

import os
import socket
import sys
import urllib.request
from pathlib import Path

from testbed.process import Process
from testbed.server import HOST, Server


class S3Server(Server):
    """It keeps its objects in memory. A client must run with the variables of `environment`."""

    def __init__(self, directory: Path | None = None) -> None:
        super().__init__(directory)
        self.port = self._port("s3")
        self.process = Process(self.directory / "s3")
        self._processes = [self.process]

    @property
    def url(self) -> str:
        return f"http://{HOST}:{self.port}"

    @property
    def environment(self) -> dict[str, str]:
        """With these, boto3 reads nobody's credentials, and talks to this server alone."""
        return {
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_ENDPOINT_URL": self.url,
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "NO_PROXY": HOST,
            "no_proxy": HOST,
        }

    def start(self) -> None:
        if not self.running:
            command = [sys.executable, "-m", "moto.server", "-H", HOST, "-p", str(self.port)]
            others = {key: value for key, value in os.environ.items() if key[:4] != "AWS_"}
            self.process.spawn(command, env=others | self.environment)
        self.process.wait_until(self._is_listening)

    def new_archive(self, bucket: str) -> str:
        """Create a bucket, and return the URL of an archive in it."""
        request = urllib.request.Request(f"{self.url}/{bucket}", method="PUT")
        urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request).close()
        return f"s3://{bucket}/numbers?endpoint={self.url}"

    def _is_listening(self) -> bool:
        with socket.socket() as probe:
            return probe.connect_ex((HOST, self.port)) == 0
