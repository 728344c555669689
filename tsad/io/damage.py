"""Refusing files that are damaged, or that claim to hold far more than they could."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tsad.errors import TsadError
from tsad.io.object_store import store_failure

Expansion = tuple[int, int]
"""How many times its own size a file may unpack to, and the amount that is allowed whatever its size."""
EXPANSION = (500, 128 << 20)
"""Real tables shrink to a tenth or so, and even idle ones to no less than a hundredth."""


def check_expansion(path: Path, unpacked: int, of: str = "bytes", limit: Expansion | None = None) -> None:
    """Refuse a small file that claims to hold far more than a real recording of its size could."""
    ratio, always_allowed = limit or EXPANSION
    if unpacked > always_allowed and unpacked > ratio * path.stat().st_size:
        raise TsadError(
            f"{path}: unpacks to {unpacked:,} {of} or more, past the limit of {ratio} times its size; "
            "if that is right, save it as plain CSV"
        )


@contextmanager
def refusing_damage(path: object) -> Iterator[None]:
    """Gives one line for a file that a library cannot read. Their parsers let any exception through."""
    try:
        yield
    except TsadError:
        raise
    except (PermissionError, FileNotFoundError) as error:
        problem = f"cannot be opened ({error.strerror}); check the path and its permissions"
        raise TsadError(f"{path}: {problem}") from None
    except Exception as error:
        if "AWS Error" in str(error):
            raise store_failure(path, error) from None
        cause = " ".join(str(error).split())[:120].encode("ascii", "replace").decode() or type(error).__name__
        raise TsadError(f"{path}: damaged or cut short ({cause}); copy or export it again") from None
