import pickle
import socket

import pytest

from nextshot.daemon.workers.channel import WorkerEnd
from support.waiting import PATIENCE


def test_a_worker_hears_on_a_socket_with_a_high_number():
    fcntl, resource = pytest.importorskip("fcntl"), pytest.importorskip("resource")
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 2048), hard))
    ours, theirs = socket.socketpair()
    with ours, theirs, socket.socket(fileno=fcntl.fcntl(theirs, fcntl.F_DUPFD, 1500)) as high:
        body = pickle.dumps([(1, "stop", ())])
        ours.sendall(len(body).to_bytes(8) + body)
        assert list(WorkerEnd(high).receive(PATIENCE)) == [(1, "stop", ())]
