"""Telling files from data in memory."""

import os
from pathlib import Path

from tsad.data.files import find_files
from tsad.data.recording import Data


def input_paths(data: Data) -> list[Path]:
    """The files that `data` names, which no output may replace."""
    items = data if isinstance(data, list | tuple) else [data]
    paths = [item for item in items if isinstance(item, str | os.PathLike)]
    return [file.path for file in find_files(paths)] if paths else []
