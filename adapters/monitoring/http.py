"""The read-only HTTP server: metrics, health, and whatever routes the daemon adds."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Iterable

from aiohttp import web

from nextshot.adapters.mqtt.connection import join_host_port
from nextshot.adapters.mqtt.ports import PortError, free_address
from nextshot.algorithms.errors import InputError

Problems = Callable[[], list[str]]


def monitoring_routes(
    metrics: Callable[[], bytes], unhealthy: Problems, unready: Problems
) -> list[web.RouteDef]:
    async def expose(_: web.Request) -> web.Response:
        headers = {"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
        return web.Response(body=await asyncio.to_thread(metrics), headers=headers)

    def probe(path: str, problems: Problems) -> web.RouteDef:
        async def answer(_: web.Request) -> web.Response:
            found = problems()
            text = "\n".join(found or ["ok"]) + "\n"
            headers = {"X-Content-Type-Options": "nosniff", "Cache-Control": "no-store"}
            return web.Response(status=503 if found else 200, text=text, headers=headers)

        return web.get(path, answer)

    return [web.get("/metrics", expose), probe("/healthz", unhealthy), probe("/readyz", unready)]


@contextlib.asynccontextmanager
async def serve_http(
    host: str, port: int, routes: Iterable[web.AbstractRouteDef]
) -> AsyncIterator[str]:
    """Serve until the block ends. Yields the server's URL."""
    application = web.Application()
    application.add_routes(routes)
    runner = web.AppRunner(application, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        try:
            free_address(host, port)
            await web.TCPSite(runner, host, port).start()
        except (PortError, OSError) as error:
            raise InputError(
                f"http.listen: cannot listen on {join_host_port(host, port)} ({error}); "
                "choose another address there, or in NEXTSHOT_HTTP_LISTEN"
            ) from None
        yield f"http://{join_host_port(host, runner.addresses[0][1])}"
    finally:
        await runner.cleanup()
