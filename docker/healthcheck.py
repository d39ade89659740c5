"""The image's health check: print what /readyz says, and exit with 0 only if it passes."""

import http.client
import os
import sys

_LOOPBACK_OF = {"": "127.0.0.1", "0.0.0.0": "127.0.0.1", "[::]": "[::1]"}

host, _, port = (os.environ.get("NEXTSHOT_HTTP_LISTEN") or ":9464").rpartition(":")
address = f"{_LOOPBACK_OF.get(host, host)}:{port}"
try:
    # Unlike urllib, http.client ignores the proxy variables that Docker can pass to a container.
    connection = http.client.HTTPConnection(address, timeout=8)
    connection.request("GET", "/readyz")
    response = connection.getresponse()
    print(response.read().decode(), end="")
except (OSError, http.client.HTTPException) as error:
    sys.exit(f"no answer from {address}: {error}")
sys.exit(0 if response.status == 200 else 1)
