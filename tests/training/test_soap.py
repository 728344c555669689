import torch

from tsad.training.soap import Soap


def loss_after(steps, make_optimizer):
    """Two regressions on columns that are all but collinear, whose answers lie in their difference."""
    random = torch.Generator().manual_seed(0)
    rows = torch.randn(2, 1, 200, generator=random) + 0.02 * torch.randn(2, 4, 200, generator=random)
    wanted, weights = 5 * (rows[:, :1] - rows[:, 1:2]), torch.zeros(2, 1, 4, requires_grad=True)
    optimizer = make_optimizer([weights])
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        (loss := (weights @ rows - wanted).square().mean()).backward()
        optimizer.step()
        schedule.step()
    return loss.item()


def test_it_solves_what_adam_crawls_through():
    soap = loss_after(200, lambda weights: Soap(weights, 0.2, 0))
    assert soap < 0.01 * loss_after(200, lambda weights: torch.optim.Adam(weights, 0.2))


def test_the_first_step_by_hand():
    """A gradient of rank one is one entry in its own basis, so the step has a length of the learning rate."""
    weights = torch.ones(1, 1, 2, requires_grad=True)
    weights.grad = torch.tensor([[[0.003, 0.004]]])
    Soap([weights], 0.1, 0.5).step()
    torch.testing.assert_close(weights.detach(), 0.95 - 0.1 * torch.tensor([[[0.6, 0.8]]]), atol=2e-3, rtol=0)
