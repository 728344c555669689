"""The JSON with which Prometheus answers a range query, as a long table whose keys are the labels."""

import json
import re
from collections.abc import Generator, Iterator, Sequence
from typing import Any

import pyarrow as pa

from tsad.io.damage import refusing_damage
from tsad.io.formats.columnar import ColumnarSource
from tsad.io.notes import listed, quoted
from tsad.io.source import Block
from tsad.io.text.text_file import TextFile

_NAME = "__name__"
_START = re.compile(r'\s*\{.*?(?:"resultType"\s*:\s*"matrix"|"result"\s*:\s*\[\s*\{\s*"metric")', re.DOTALL)


def is_range_answer(start: str) -> bool:
    return _START.match(start) is not None


class PrometheusSource(ColumnarSource):
    """One answer, or several one after another. The file is parsed whole, as Prometheus keeps them small."""

    def __init__(self, file: TextFile) -> None:
        self.name, self._file, self.dialect = str(file.path), file, file.describe("Prometheus range JSON")
        table = self._table()
        self.set_columns(table.column_names, table.num_columns)
        self.estimated_rows, self.key_columns = len(table), tuple(range(2, table.num_columns))

    def _read(self, columns: Sequence[int], rows: int) -> Generator[Block, None, None]:
        for batch in self._table().combine_chunks().to_batches(rows):
            yield {index: batch.column(index) for index in columns}

    def _table(self) -> pa.Table:
        with refusing_damage(self.name):
            series = self._series()
            labels = [{_NAME: "value"} | each["metric"] for each in series]
            names = list({name: None for each in labels for name in each})
            points = [point for each in series for point in each["values"]]
            owners = pa.array([at for at, each in enumerate(series) for _ in each["values"]], pa.int64())
            columns = [pa.array([float(point[at]) for point in points], pa.float64()) for at in (0, 1)]
            texts = [pa.array([each.get(name) for each in labels], pa.string()) for name in names]
        columns += [each.take(owners) for each in texts]
        return pa.Table.from_arrays(columns, ["timestamp", "value", *names])

    def _series(self) -> list[dict[str, Any]]:
        text, series = self._file.text().strip(), []
        while text:
            answer, end = json.JSONDecoder().raw_decode(text)
            if answer.get("status") == "error":
                raise self.refusal(f"a query failed ({quoted(answer.get('error'))}); repeat it")
            if answer.get("isPartial"):  # as VictoriaMetrics says it
                raise self.refusal("the server marks its answer as partial; repeat the query")
            if answer.get("warnings"):
                raise self.refusal(
                    "Prometheus warns that its answer may lack data "
                    f'({listed(answer["warnings"])}); repeat the query, or delete "warnings" from the file'
                )
            series += [part for each in answer.get("data", answer)["result"] for part in _numeric(each)]
            text = text[end:].lstrip()
        if not series:
            raise self.refusal("holds no series of numbers; save the answer to a range query")
        return series


def _numeric(series: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """A series' numbers; and of its native histograms the count and the sum, named as classic ones are."""
    if "values" in series:
        yield series
    for part in ("count", "sum") if "histograms" in series else ():
        name = f"{series['metric'].get(_NAME, 'value')}_{part}"
        values = [(time, histogram[part]) for time, histogram in series["histograms"]]
        yield {"metric": series["metric"] | {_NAME: name}, "values": values}
