import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.credo.shard_worker import work


@pytest.mark.filterwarnings("ignore::torchcredo.errors.FewRowsWarning")
@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
def test_two_processes_under_torchrun_until_one_dies(tmp_path):
    launch = ["--nproc-per-node=2", "--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    run = subprocess.run(
        [sys.executable, "-m", "torch.distributed.run", *launch, "-m", "tests.credo.shard_worker", str(tmp_path)],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert (tmp_path / "1.pt").exists(), run.stderr
    _, contexts, alone = work(shard=False)
    drawn_for = []
    for rank in "01":
        results, seen, refusals = torch.load(tmp_path / f"{rank}.pt")
        torch.testing.assert_close(results, alone, rtol=0, atol=0, equal_nan=True)
        assert seen and "different decisions, contexts" in refusals["contexts"]
        assert "problems differ" in refusals["problems"] and "models differ" in refusals["models"]
        drawn_for += seen
    assert sorted(drawn_for) == sorted(contexts[:, 0])

    assert run.returncode != 0
    assert "worker of this sharded call died" in (tmp_path / "failure").read_text()
