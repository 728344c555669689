"""A wide Parquet file is read a few columns at a time."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from tsad.io.formats import columnar
from tsad.io.formats.strips import side_by_side
from tsad.io.opening import open_recording
from tsad.io.options import ReadOptions


def test_strips_that_are_cut_differently_are_joined():
    table = pa.table({"a": range(10), "b": pa.array(list("xyxyxzzzxy")).dictionary_encode()})
    strips = table.select(["a"]).to_batches(3), table.select(["b"]).to_batches(4)
    assert pa.Table.from_batches(side_by_side(strips)).to_pydict() == table.to_pydict()
    with pytest.raises(pa.ArrowInvalid, match="differ in length"):
        list(side_by_side([strips[0], strips[1][:-1]]))


@pytest.mark.parametrize("rows", [range(2500), range(1100, 2400)])
def test_a_wide_file_gives_its_rows_and_any_part_of_them(tmp_path, monkeypatch, rows):
    monkeypatch.setattr(columnar, "_MOST_UNSTRIPPED", 0)
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(2500, 120))).add_prefix("sensor ")
    frame.to_parquet(tmp_path / "wide.parquet", row_group_size=1200)
    chunks = list(open_recording(tmp_path / "wide.parquet", ReadOptions()).part({0: rows}).chunks())
    np.testing.assert_array_equal(np.concatenate([each.values for each in chunks]), frame.iloc[rows])
    assert np.concatenate([each.rows for each in chunks]).tolist() == list(rows)
