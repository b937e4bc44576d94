import pytest
import torch


@pytest.fixture
def rows():
    """60 scenarios of size 2 that depend on contexts of size 3."""
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(60, 3, generator=generator, dtype=torch.float64)
    return 10 + 2 * x[:, :2] + torch.randn(60, 2, generator=generator, dtype=torch.float64), x


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(1)
