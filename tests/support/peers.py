"""A plain MQTT client that plays the instrument, and shares no code with the daemon."""

import json
import socket
import threading
import time
from collections import defaultdict

import paho.mqtt.client as mqtt

from support.waiting import PATIENCE, wait_for

LEVEL = """
[streams.level]
noise = "gaussian"
sigma = 1.0
[streams.level.models.flat]
formula = "m"
parameters.m = { normal = [0.0, 10.0] }
"""


class Peer:
    """A context manager. `heard[topic]` lists the payloads that came on a topic under nextshot/."""

    def __init__(self, port, stream="level", login=None, tls=None):
        self.stream = stream
        self.heard = defaultdict(list)
        self._subscribed = threading.Event()
        self._port = port
        self._client = client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        topics = [
            "+/design",
            "+/estimate",
            "+/rejected",
            "+/standing",
            "reloaded",
            "status",
            "status/+",
        ]
        client.on_connect = lambda *_: client.subscribe([(f"nextshot/{t}", 0) for t in topics])
        client.on_subscribe = lambda *_: self._subscribed.set()
        client.on_message = lambda _, __, message: self.heard[
            message.topic.removeprefix("nextshot/")
        ].append(json.loads(message.payload or "null"))
        client.on_socket_open = lambda _, __, sock: sock.setsockopt(
            socket.IPPROTO_TCP, socket.TCP_NODELAY, 1
        )
        client.reconnect_delay_set(0.05, 0.2)
        if login:
            client.username_pw_set(*login)
        if tls:
            client.tls_set(**tls)

    def __enter__(self):
        self._client.connect("127.0.0.1", self._port)
        self._client.loop_start()
        assert self._subscribed.wait(PATIENCE)
        return self

    def __exit__(self, *_):
        self._client.disconnect()
        self._client.loop_stop()

    def publish(self, payload, kind="measurement", *, topic=None, qos=0, retain=False):
        body = json.dumps(payload) if isinstance(payload, dict) else payload
        sent = self._client.publish(topic or f"nextshot/{self.stream}/{kind}", body, qos, retain)
        if qos:
            sent.wait_for_publish(PATIENCE)

    def messages(self, kind):
        return self.heard[f"{self.stream}/{kind}"]

    def send(self, seq, value, *, run="r1", after_first_try=None, **fields):
        """Resend until a design acknowledges it, and return that design."""
        ack, designs = {"run": run, "seq": seq}, self.messages("design")
        seen, deadline = len(designs), time.monotonic() + PATIENCE
        while time.monotonic() < deadline:
            self.publish({**ack, "value": value, **fields})
            if after_first_try:
                after_first_try()
                after_first_try = None
            for _ in range(200):
                if found := [each for each in designs[seen:] if each.get("ack") == ack]:
                    return found[0]
                time.sleep(0.001)
        raise TimeoutError(f"{ack} was never acknowledged")

    def latest(self, topic, condition=lambda _: True):
        """The newest message on a topic, once it meets the condition."""
        heard = self.heard[topic]
        return wait_for(lambda: heard and condition(last := heard[-1]) and last, topic)

    def estimate(self, count):
        return self.latest(f"{self.stream}/estimate", lambda found: found["count"] == count)

    def rejection(self, payload, kind="measurement", **options):
        """Publish something bad, and return the answer."""
        answers = self.messages("rejected")
        seen = len(answers)
        self.publish(payload, kind, **options)
        return wait_for(lambda: answers[seen:], "a rejection")[0]
