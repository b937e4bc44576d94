import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.models.ddp_worker import train_all


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
@pytest.mark.filterwarnings(r"ignore:::lightning\.?.*")
def test_two_gloo_processes_learn_one_model(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    group = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-m", "tests.models.ddp_worker", str(tmp_path)]
    workers = [
        subprocess.Popen(command, cwd=Path(__file__).parents[2], env=os.environ | group | {"LOCAL_RANK": rank})
        for rank in "01"
    ]
    try:
        assert [worker.wait(timeout=300) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()

    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in "01")
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    # The likelihood of the mixture has no noise, so two half batches must give what one whole batch does.
    plain, focused = ("MixtureDensityNetwork", False), ("MixtureDensityNetwork", True)
    torch.testing.assert_close(first[plain], train_all()[plain])
    assert not torch.allclose(first[plain]["anchors"], first[focused]["anchors"])
