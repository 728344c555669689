"""Running a model's ONNX graph beside the model."""

import json

import numpy as np
import onnxruntime

from tsad.io.opening import open_recordings
from tsad.onnx.export import feed_of, onnx_of, results_of
from tsad.persistence.reading import options_for


def session_of(proto):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(proto.SerializeToString(), options)


def metadata(proto):
    return {each.key: json.loads(each.value) for each in proto.metadata_props}


def chunks_of(fitted, rows):
    (recording,) = open_recordings(rows, options_for(fitted, {}), channels=fitted.channels)
    return [chunk for chunk in recording.chunks() if chunk.active]


def assert_same_results(fitted, chunks):
    session = session_of(onnx_of(fitted))
    for chunk in chunks:
        wanted = results_of(fitted, chunk)
        score, anomaly, top, reason = session.run(None, feed_of(session, fitted, chunk))
        threshold = fitted.threshold_of(chunk.series)
        np.testing.assert_allclose(score, wanted.score, rtol=1e-3, atol=1e-3 * threshold)
        for ours, theirs in (anomaly, wanted.anomaly), (top, wanted.top_channel), (reason, wanted.reason):
            assert (ours != theirs).sum() <= len(chunk) // 500, np.flatnonzero(ours != theirs)
