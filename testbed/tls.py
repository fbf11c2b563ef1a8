"""A throwaway certificate authority, and a certificate from it for loopback."""

from pathlib import Path

from testbed.process import run
from testbed.programs import OPENSSL
from testbed.server import HOST

# Python 3.13 and later verify strictly, and want the key usage and both key identifiers.
_CONFIG = f"""
[req]
distinguished_name = name
[name]
[ca]
basicConstraints = critical, CA:TRUE
keyUsage = critical, keyCertSign
subjectKeyIdentifier = hash
[server]
subjectAltName = IP:{HOST}, DNS:localhost
authorityKeyIdentifier = keyid
"""


class Certificates:
    """PEM files in `directory`: the authority's certificate, and the server's with its key."""

    def __init__(self, directory: Path) -> None:
        self.ca_file = directory / "ca.crt"
        self.server_file = directory / "server.pem"
        if not self.server_file.exists():
            self._issue(directory)

    def _issue(self, directory: Path) -> None:
        (directory / "tls.cnf").write_text(_CONFIG)
        request = "req -config tls.cnf -newkey rsa:2048 -nodes"
        for arguments in (
            f"{request} -x509 -extensions ca -subj /CN=testbed -keyout ca.key -out ca.crt",
            f"{request} -subj /CN=localhost -keyout server.key -out server.csr",
            "x509 -req -in server.csr -CA ca.crt -CAkey ca.key -set_serial 2"
            " -extfile tls.cnf -extensions server -out server.crt",
        ):
            run([OPENSSL.path(), *arguments.split()], cwd=directory)
        parts = (directory / "server.key", directory / "server.crt")
        self.server_file.write_text("".join(part.read_text() for part in parts))
