"""What a stored run depends on, as digests: a change to any of it gives another key."""

import hashlib
import json
import sys
from functools import cache, lru_cache
from importlib import metadata
from pathlib import Path
from typing import Any

from lyapunov_qkd.files.hashing import sha256_of
from lyapunov_qkd.version import __version__

_ROOT = Path(__file__).parents[2]
_COMPUTING = ("lyapunov_qkd", "oracle", "grid", "analysis/experiments")
_LIBRARIES = ("numpy", "scipy", "numba", "highspy", "cvxpy", "pandapower")


def digest(*parts: Any) -> str:
    """Of plain data. The order of a dict's keys does not count."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()


def file_digest(path: Path) -> str:
    status = path.stat()
    return _file_digest(path, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


@lru_cache(maxsize=256)
def _file_digest(path: Path, *_: int) -> str:
    return sha256_of(path)


def has_digest(path: str, sha256: str) -> bool:
    try:
        return file_digest(Path(path)) == sha256
    except OSError:
        return False


def _source_digest() -> str:
    return digest(
        {
            path.relative_to(_ROOT).as_posix(): path.read_text("utf-8")  # whatever its line ends
            for folder in _COMPUTING
            for path in (_ROOT / folder).rglob("[!.]*")
            if path.suffix in (".py", ".csv")
        }
    )


_SOURCE = _source_digest()  # at import, so that it describes the code that this process runs


@cache
def software() -> dict[str, str]:
    """The versions that can change a result, and a digest of the code that computes one."""
    ours = {"lyapunov-qkd": __version__, "source": _SOURCE}
    python = {"python": f"{sys.version_info.major}.{sys.version_info.minor}"}
    return ours | python | {name: metadata.version(name) for name in _LIBRARIES}
