import pytest
import torch

from tsad.model.download import _largest


@pytest.mark.parametrize("channels", [1, 2, 8, 9, 600])
def test_the_top_channel_is_the_first_with_the_largest_share(channels):
    shares = torch.randint(5, (channels, 50), generator=torch.Generator().manual_seed(0)).T / 7
    shares[0] = 0
    assert _largest(shares).tolist() == [row.index(max(row)) for row in shares.tolist()]
