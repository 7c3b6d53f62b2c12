"""Write a file whole or not at all, so that a crash or a full disk leaves the old one intact."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path with the suffix of `path`, which it replaces if the block succeeds.

    A link is followed, and an existing file keeps its permissions. A device or a pipe cannot be
    replaced, so it is yielded itself.
    """
    given = Path(path).expanduser()
    if given.is_dir():
        raise IsADirectoryError(f"{given} is a folder; give the name of a file")
    if given.exists() and not given.is_file():
        yield given
        return
    target = Path(os.path.realpath(given))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {given}: there is no folder {target.parent}")
    if not os.access(target.parent, os.W_OK) or (given.exists() and not os.access(target, os.W_OK)):
        raise PermissionError(f"cannot write {given}: the file or its folder is read-only")
    temporary = target.with_name(f".partial-{secrets.token_hex(8)}{given.suffix}")
    try:
        yield temporary
        with open(temporary, "rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        if error.errno is None:
            raise
        # The temporary name means nothing to the user.
        raise OSError(error.errno, os.strerror(error.errno), os.fspath(path)) from None
    finally:
        temporary.unlink(missing_ok=True)
