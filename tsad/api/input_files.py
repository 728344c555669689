"""Telling files from data in memory."""

import os

from tsad.io.files import InputFile, find_files
from tsad.io.recording import Data


def input_files(data: Data) -> list[InputFile]:
    """The files that `data` names, which no output may replace."""
    items = data if isinstance(data, list | tuple) else [data]
    paths = [item for item in items if isinstance(item, str | os.PathLike)]
    return find_files(paths) if paths else []
