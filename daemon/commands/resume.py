"""`nextshot resume`."""

from nextshot.daemon.command_options import ConfigPath, StreamName, Timeout


def main(config: ConfigPath, stream: StreamName = None, timeout: Timeout = 10) -> None:
    """Let a paused stream's instruments go on."""
    from nextshot.daemon.clients.control import send_command

    send_command(config, stream, "resume", timeout)
