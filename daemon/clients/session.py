"""A command's short visit to the broker of a running daemon."""

import asyncio
from collections.abc import Callable

import aiomqtt

from nextshot.adapters.mqtt.client import Client, Receiver, explain
from nextshot.algorithms.errors import InputError
from nextshot.daemon.outline import Outline

_RESEND_SECONDS = 1.0
_LOOK_SECONDS = 0.02


def visit(
    config: Outline,
    topics: list[str],
    receive: Receiver,
    is_over: Callable[[], object],
    timeout: float,
    request: tuple[str, str] | None = None,
) -> bool:
    """Listens until it is over, or else gives False. A request is a topic and a payload.

    It exits with 1 if there is no broker.
    """
    if not timeout > 0:
        raise InputError(f"--timeout: give a number of seconds above 0, not {timeout:g}")
    address = config.broker_address()

    async def listen() -> None:
        async with Client(address, receive) as client, asyncio.timeout(timeout):
            await client.subscribe([(topic, 0) for topic in topics])
            clock, send_at = asyncio.get_running_loop().time, 0.0
            while not is_over():
                if request and clock() >= send_at:
                    # At QoS 0, so that no broker keeps it for a daemon that starts next week.
                    client.send(*request)
                    send_at = clock() + _RESEND_SECONDS
                await client.stay(_LOOK_SECONDS)

    try:
        with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
            runner.run(listen())
    except aiomqtt.MqttError as error:
        absent = f"no daemon is at {address.url}; start one with `nextshot run`"
        reason = explain(error, address) if config.broker else absent
        raise SystemExit(f"nextshot: {reason}") from None
    except TimeoutError:
        return False
    return True
