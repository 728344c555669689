import numpy as np
import pytest

from tests.series import waves
from tsad.kernels.engine import CPU, Engine
from tsad.members.level_clusters import cluster_levels


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("euclidean", [False, True])
def test_blocks_that_share_their_passes_are_clustered_as_if_alone(backend, euclidean):
    values, engine = waves(700, noise=0.3).to_numpy(copy=True), Engine(CPU.device, backend)
    values[100:120], values[300:420], values[500:510, 1] = np.nan, 1.0, np.nan
    blocks = np.split(values, [1, 100, 120, 300, 450])
    together, levels = cluster_levels(blocks, 12, euclidean, engine)
    alone = [cluster_levels([block], 12, euclidean, engine) for block in blocks]
    np.testing.assert_array_equal(levels, np.vstack([each for _, each in alone]))
    np.testing.assert_array_equal(together < 0, np.concatenate([each for each, _ in alone]) < 0)
