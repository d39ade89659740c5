"""Sends a command to a running daemon, and waits until it is in the journal."""

import asyncio
import contextlib
import secrets
from pathlib import Path

import aiomqtt

from nextshot.adapters.journal.entries import Command
from nextshot.adapters.mqtt.client import Client, explain
from nextshot.adapters.mqtt.connection import BrokerAddress
from nextshot.adapters.mqtt.payloads import CommandMessage
from nextshot.adapters.mqtt.topics import stream_topic
from nextshot.algorithms.errors import InputError
from nextshot.algorithms.messages import Ack, Design
from nextshot.daemon.config import load_config

_RESEND_SECONDS = 1.0
_DONE = {"reset": "reset to its prior", "pause": "paused", "resume": "resumed"}


def send_command(path: Path, stream: str | None, command: Command, timeout: float) -> None:
    """Print what became of it, and exit with 1 if the daemon did not answer."""
    if not timeout > 0:
        raise InputError(f"--timeout: give a number of seconds above 0, not {timeout:g}")
    config = load_config(path)
    name, _ = config.pick(stream)
    address = config.broker_address()
    try:
        with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
            design = runner.run(_exchange(address, name, command, timeout))
    except aiomqtt.MqttError as error:
        absent = f"no daemon is at {address.url}; start one with `nextshot run`"
        reason = explain(error, address) if config.broker else absent
        raise SystemExit(f"nextshot: {reason}") from None
    except TimeoutError:
        raise SystemExit(
            f"nextshot: no daemon acknowledged the {command} of {name!r} within {timeout:g} s; "
            "check that one is running and ready (if it is only busy, it will still obey)"
        ) from None
    print(f"{name}: {_DONE[command]}; measurements in the belief: {design.count}")


async def _exchange(address: BrokerAddress, name: str, command: Command, timeout: float) -> Design:
    ack = Ack(run=f"command-{secrets.token_hex(8)}", seq=0)
    order = CommandMessage(command=command, run=ack.run, seq=ack.seq).model_dump_json()
    answer: asyncio.Future[Design] = asyncio.get_running_loop().create_future()

    def receive(_topic: str, payload: bytes, _retained: bool) -> None:
        with contextlib.suppress(ValueError):
            if (design := Design.model_validate_json(payload)).ack == ack and not answer.done():
                answer.set_result(design)

    async with Client(address, receive) as client, asyncio.timeout(timeout):
        await client.subscribe(stream_topic(name, "design"))
        while not answer.done():
            # At QoS 0, so that no broker keeps a reset for a daemon that starts next week.
            client.send(stream_topic(name, "command"), order)
            await asyncio.wait([answer], timeout=_RESEND_SECONDS)
            if not answer.done():
                await client.stay(0)
    return answer.result()
