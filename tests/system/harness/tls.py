"""A certificate authority for one test."""

import ssl
import subprocess


class Authority:
    def __init__(self, directory):
        self.directory = directory
        directory.mkdir()
        self.file, self._key = self._certify("authority")

    def _certify(self, name, *options):
        certificate, key = self.directory / f"{name}.crt", self.directory / f"{name}.key"
        subprocess.run(
            ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256",
             "-nodes", "-days", "2", "-subj", f"/CN={name}", "-out", certificate, "-keyout", key,
             *options], check=True, capture_output=True)
        return certificate, key

    def issue(self, names="IP:127.0.0.1,DNS:localhost"):
        """The paths of a server's certificate and of its key."""
        return self._certify("server", "-CA", self.file, "-CAkey", self._key,
                             "-addext", f"subjectAltName={names}",
                             "-addext", "basicConstraints=CA:FALSE")

    def server_context(self, **options):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(*self.issue(**options))
        return context

    def client_context(self):
        return ssl.create_default_context(cafile=self.file)
