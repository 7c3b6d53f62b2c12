"""The entry point: run one command, and turn whatever goes wrong into one message and a status."""

import contextlib
import glob
import importlib
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from .._errors import AccuracyError, DataError, ModelError
from .arguments import parse
from .console import UsageError, tell
from .flags import DATA_FLAGS, flag

_HOMES = {"init": "draft.command", "demo": "demo", "simulate": "simulation"}
_HOMES |= {"predict": "prediction"} | dict.fromkeys(("compare", "check", "report"), "review")
# As a shell reports a program that SIGINT or SIGPIPE ended.
_INTERRUPTED, _PIPE_CLOSED = 130, 141
_BAD_ENTRY = re.compile(r"Error reading persistent compilation cache entry for '(.*?)'")


def main(words: Sequence[str] | None = None) -> int:
    """Run `ctsmc` with these arguments, by default the process's own, and return its status."""
    arguments = parse(list(sys.argv[1:] if words is None else words))
    try:
        _set_up_streams()
        _set_up_jax()
        home = importlib.import_module(f".{_HOMES.get(arguments.command, 'commands')}", __package__)
        with warnings.catch_warnings():
            warnings.filterwarnings("always", _BAD_ENTRY.pattern)
            warnings.showwarning = lambda message, *_, **__: _show(str(message))
            getattr(home, arguments.command)(arguments)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        _drop_output()
        return _PIPE_CLOSED
    except Exception as error:
        if isinstance(error.__cause__ or error.__context__, KeyboardInterrupt):
            return _INTERRUPTED
        tell(f"ctsmc {arguments.command}: {_explanation(error)}")
        return 1
    return 0


def _show(warning: str) -> None:
    if not (bad := _BAD_ENTRY.match(warning)):
        tell(f"warning: {_with_flags(warning)}")
        return
    import jax

    # JAX goes on to compile the program, but would never write over the entry that was cut off.
    folder = Path(jax.config.values["jax_compilation_cache_dir"])
    for entry in folder.glob(f"{glob.escape(bad[1])}-*-cache"):
        with contextlib.suppress(OSError):
            entry.unlink()


def _with_flags(message: str) -> str:
    flags = [flag(key) for key in DATA_FLAGS if f" {key}=" in message]
    hint = f" (that is {' or '.join(flags)}, or a key under [data] in the model file)"
    return f"{message}{hint if flags else ''}"


def _explanation(error: Exception) -> str:
    if isinstance(error, DataError):
        return _with_flags(str(error))
    if isinstance(error, (ModelError, AccuracyError, UsageError, ImportError)):
        return str(error)
    if isinstance(error, OSError):
        try:
            sys.stdout.flush()
        except OSError:
            _drop_output()
        return ": ".join(map(str, filter(None, [error.filename, error.strerror or error])))
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "out of memory; use fewer subjects or times at once"
    if os.environ.get("CTSMC_TRACEBACK"):
        raise error
    return (
        f"a fault in ctsmc itself ({type(error).__name__}: {error}); "
        "set CTSMC_TRACEBACK=1 to see where"
    )


def _drop_output() -> None:
    """Python flushes standard output once more as it exits, and would complain of it again."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _set_up_streams() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # What is redirected is a file, which should not depend on the system's code page.
        encoding = sys.stdout.encoding if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")


def _set_up_jax() -> None:
    import jax

    jax.config.update("jax_enable_x64", True)
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    # Without a home or a writable folder, every run simply compiles afresh.
    with contextlib.suppress(OSError, RuntimeError):
        folder = _cache_folder() / "ctsmc-jax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def _cache_folder() -> Path:
    for name in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        if os.path.isabs(os.environ.get(name, "")):
            return Path(os.environ[name])
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
