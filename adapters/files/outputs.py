"""Writing a result file, such that a failed run leaves an earlier one as it was."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from nextshot.algorithms.errors import InputError


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` if the block ends well. It is opened at once."""
    is_stream = path.exists() and not path.is_file()  # such as /dev/stdout or a pipe
    target = path if is_stream else path.resolve()
    draft = path if is_stream else target.with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        with draft.open("wb") as file:
            yield file
        if not is_stream:
            draft.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    finally:
        if not is_stream and draft.is_file():
            draft.unlink()


def refuse_overwriting(inputs: list[Path], outputs: list[Path]) -> None:
    for index, output in enumerate(outputs):
        if any(output.resolve() == other.resolve() for other in inputs + outputs[:index]):
            raise InputError(f"writing {output} would overwrite a file in use; choose another name")
