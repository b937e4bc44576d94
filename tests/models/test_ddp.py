import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.models.ddp_worker import plain_loop, under_lightning

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")


@pytest.mark.filterwarnings(r"ignore:::lightning\.?.*")
def test_two_gloo_processes_learn_one_model_through_the_risk_layer(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    group = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-m", "tests.models.ddp_worker", str(tmp_path)]
    subprocess.run(command, cwd=Path(__file__).parents[2], env=os.environ | group, timeout=300, check=True)

    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in "01")
    torch.testing.assert_close(first, second, rtol=0, atol=0)

    # The likelihood of the mixture has no noise, so two half batches must give what one whole batch does.
    models, mixture = first["lightning"], ("MixtureDensityNetwork", False)
    torch.testing.assert_close(models[mixture], under_lightning()[mixture])
    for network in ("MixtureDensityNetwork", "VAE"):
        plain, focused = models[network, False], models[network, True]
        assert len(models[network, "scores"]) == 64
        assert not all(torch.allclose(plain[name], focused[name]) for name in plain)

    # So must the layer, in which a row's risk does not depend on its batch.
    finite, convex = first["plain"]
    assert finite["linear.bias"].abs().min() > 0.05 and len(finite["risk.scores"]) == 4
    torch.testing.assert_close(finite, plain_loop()[0])
    # A solver only estimates the length that scales regrets, which changes the size of the steps but not their way.
    assert torch.cosine_similarity(convex["linear.bias"], finite["linear.bias"], dim=0) > 0.999
