"""The request to read the config again, and its answer."""

from pydantic import BaseModel, Field


class Request(BaseModel):
    """A request that comes again with the same `id` is only answered again."""

    id: str | None = Field(None, max_length=200)
    digest: str | None = Field(None, description="Leaves alone a daemon whose file differs.")


class Reloaded(BaseModel):
    """One daemon's answer."""

    id: str | None = None
    daemon: str
    host: str
    config: str | None = Field(None, description="The path of its file.")
    other_file: bool = Field(False, description="It did nothing, as the digest is not its file's.")
    error: str | None = Field(None, description="Why it goes on with the old config.")
    added: list[str] = []
    changed: list[str] = []
    removed: list[str] = []
    rebuilding: list[str] = []
    needs_restart: list[str] = Field([], description="Tables that changed, and are not reloaded.")
