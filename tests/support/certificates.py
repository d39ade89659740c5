"""Throwaway TLS certificates."""

import subprocess

from support.brokers import require_program


def issue_certificates(folder):
    """NAME.pem and NAME.key: the authorities ca and stranger, and ca's server and client."""

    def issue(name, *options):
        command = [require_program("openssl"), "req", "-x509", "-nodes", "-days", "2"]
        command += ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1"]
        command += ["-subj", f"/CN={name}", "-keyout", f"{name}.key", "-out", f"{name}.pem"]
        subprocess.run([*command, *options], cwd=folder, check=True, capture_output=True)

    for authority in ("ca", "stranger"):
        issue(authority)  # with no key usage, as Mosquitto's manual makes one
    signed = ["-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
    issue("server", *signed, "-addext", "subjectAltName=IP:127.0.0.1")
    issue("client", *signed)
    return folder


def broker_tls_options(folder):
    """Mosquitto's lines for serving with these certificates, and demanding a client's."""
    files = {"cafile": "ca.pem", "certfile": "server.pem", "keyfile": "server.key"}
    lines = [f"{key} {folder / name}" for key, name in files.items()]
    return "\n".join([*lines, "require_certificate true"])
