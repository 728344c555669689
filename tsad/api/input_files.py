"""Telling files from data in memory."""

import os

from tsad.io.files import InputFile, find_files
from tsad.io.opening import Data
from tsad.io.output import PathLike


def paths_among(*given: object) -> list[PathLike]:
    return [each for each in given if isinstance(each, str | os.PathLike)]


def input_files(data: Data) -> list[InputFile]:
    """The files that `data` names, which no output may replace."""
    items = data if isinstance(data, list | tuple) else [data]
    return find_files(paths) if (paths := paths_among(*items)) else []
