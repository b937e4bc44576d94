"""Training, by `fit` and by the user's own Trainer."""

import logging
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
import torch
from lightning.pytorch import LightningDataModule, Trainer
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.models.examples import LinearNormal, seeded
from torchcredo.models import VAE, MixtureDensityNetwork

pytestmark = pytest.mark.filterwarnings(r"ignore:::lightning\.?.*")
every_network = pytest.mark.parametrize("network", [MixtureDensityNetwork, VAE, LinearNormal])


def trainer(**options):
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    return Trainer(**{"accelerator": "cpu", "max_epochs": 2} | quiet | options)


def loader(*columns):
    return DataLoader(TensorDataset(*columns), batch_size=32, shuffle=True, generator=seeded())


def same_draws(first, second, x):
    return torch.equal(first.sample(9, x=x, generator=seeded()), second.sample(9, x=x, generator=seeded()))


def test_a_first_fit_prints_nothing_and_writes_nothing_even_in_a_slurm_job(tmp_path):
    code = "from torchcredo.models import VAE; VAE(max_epochs=2).fit([[0, 1], [2, 5], [3, 3]])"
    slurm = {"SLURM_NTASKS": "4", "SLURM_JOB_NAME": "job", "SLURM_PROCID": "3", "SLURM_LOCALID": "3"}
    result = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=os.environ | slurm, capture_output=True)
    assert (result.returncode, result.stdout, result.stderr) == (0, b"", b"")
    assert not list(tmp_path.iterdir())


def test_fit_leaves_the_process_as_it_was(rows):
    def snapshot():
        levels = [logging.getLogger(name).level for name in ("lightning.pytorch", "lightning.fabric")]
        return levels, dict(os.environ), signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)

    VAE(max_epochs=1).fit(rows[0])  # Torch's first optimiser sets an environment variable.
    before = snapshot()
    with torch.no_grad():
        VAE(max_epochs=1).fit(rows[0])
        assert not torch.is_grad_enabled()
    assert snapshot() == before


def test_a_progress_bar_goes_to_standard_error(rows, capsys):
    VAE(max_epochs=1, progress=True).fit(rows[0])
    output = capsys.readouterr()
    assert "Fitting VAE" in output.err
    assert not output.out


def test_fit_stops_early_and_restores_the_best_epoch(rows):
    y, x = rows
    model = MixtureDensityNetwork(patience=3).fit(y, x=x)
    best_epoch = int(np.argmin(model.validation_losses)) + 1
    assert len(model.validation_losses) == best_epoch + 3
    assert same_draws(model, MixtureDensityNetwork(max_epochs=best_epoch).fit(y, x=x), x)


def test_validation_rows_are_never_trained_on():
    seen = {True: set(), False: set()}

    class Watched(LinearNormal):
        def loss(self, y, x):
            seen[self.training].update(y[:, 0].tolist())
            return super().loss(y, x)

    Watched(max_epochs=2, batch_size=16).fit(torch.arange(50))
    assert (len(seen[True]), len(seen[False]), seen[True] & seen[False]) == (40, 10, set())


def test_ctrl_c_stays_a_keyboard_interrupt_and_leaves_the_model_unfitted(rows):
    class Interrupted(LinearNormal):
        def loss(self, y, x):
            raise KeyboardInterrupt

    model, handler = Interrupted(), signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        model.fit(rows[0])
    assert signal.getsignal(signal.SIGINT) is handler
    with pytest.raises(ValueError, match="not fitted"):
        model.sample(1)


def test_a_loss_that_is_never_finite_is_an_error(rows):
    class Diverging(LinearNormal):
        def loss(self, y, x):
            return self.linear(x) * torch.nan

    with pytest.raises(ValueError, match="never finite"):
        Diverging(patience=2).fit(rows[0])


class FixedSize(LinearNormal):
    def __init__(self, p, **options):
        super().__init__(max_epochs=3, **options)
        self.linear = nn.Linear(3, 2 * p)

    def build(self, p, q):
        pass


def test_layers_made_in_init_forget_an_earlier_fit_and_can_be_saved(rows):
    y, x = rows
    model = FixedSize(2, seed=4).fit(y, x=x)
    first = FixedSize.from_state(model.get_state())
    assert first.hparams == {"p": 2, "seed": 4}
    assert same_draws(model.fit(-y, x=x).fit(y, x=x), first, x)


def test_a_sampler_of_the_wrong_shape_is_named(rows):
    class OneDraw(LinearNormal):
        def draw(self, num_samples, x):
            return self.law(x).sample()

    with pytest.raises(ValueError, match=r"draw must return \[K, B, p\], here \[5, 1, 2\]"):
        OneDraw().prepare(rows[0]).sample(5)


@pytest.mark.parametrize(
    "option",
    [{"learning_rate": 0}, {"validation_fraction": 1}, {"risk_weight": -1}, {"risk": "p"}, {"width": 0}, {"seed": -1}],
)
def test_bad_settings_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        VAE(**option)


@every_network
def test_a_users_trainer_finds_sizes_and_units(network, rows, generator):
    y, x = 5000 + 300 * rows[0], 1e6 + rows[1]
    model, run = network(learning_rate=0.02), trainer(max_epochs=25)
    run.fit(model, loader(x, y), DataLoader(TensorDataset(x, y), batch_size=60))
    forecast = model.sample(200, x=x, generator=generator).mean(0)
    assert (forecast - y).square().mean() < 0.6 * y.var(0).mean()
    assert {"train_loss", "val_loss"} <= set(run.callback_metrics)


@pytest.mark.parametrize("form", [lambda y: y, lambda y: (y,), lambda y: {"y": y}])
def test_batches_without_x_in_a_data_module(form, rows):
    class Data(LightningDataModule):
        def train_dataloader(self):
            return DataLoader([form(row) for row in rows[0]], batch_size=32)

    model = VAE()
    trainer().fit(model, Data())
    torch.testing.assert_close(model.y_units.center, rows[0].mean(0))
    assert model.sample(3).shape == (3, 2)


def test_a_stream_needs_prepare_and_a_strange_batch_is_refused(rows):
    y, x = rows
    with pytest.raises(ValueError, match=r"model\.prepare"):
        trainer().fit(VAE(), iter([(x, y)]))
    with pytest.raises(ValueError, match="A batch must be"):
        trainer().fit(VAE(), loader(x, y, y))
    run = trainer(max_epochs=1)
    run.fit(VAE().prepare(y, x=x), iter([(x, y)] * 3))
    assert run.global_step == 3


@every_network
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_checkpoints_load_weights_only_in_the_same_dtype(network, dtype, rows, tmp_path):
    y, x = rows
    model, run = network(seed=np.int64(3), learning_rate=np.float64(0.02)), trainer()
    run.fit(model, loader(x, y.to(dtype)))
    run.save_checkpoint(tmp_path / "model.ckpt")
    loaded = network.load_from_checkpoint(tmp_path / "model.ckpt", weights_only=True)
    assert {weight.dtype for weight in loaded.parameters()} == {dtype}
    assert loaded.learning_rate == 0.02
    assert same_draws(loaded, model, x)


def test_training_resumes_from_a_checkpoint(rows, tmp_path):
    y, x = rows
    batches = DataLoader(TensorDataset(x, y), batch_size=32)
    straight, resumed, first_half = MixtureDensityNetwork(), MixtureDensityNetwork(), trainer()
    trainer(max_epochs=4).fit(straight, batches)
    first_half.fit(MixtureDensityNetwork(), batches)
    first_half.save_checkpoint(tmp_path / "half.ckpt")
    trainer(max_epochs=4).fit(resumed, batches, ckpt_path=tmp_path / "half.ckpt", weights_only=True)
    assert same_draws(resumed, straight, x)


@pytest.mark.filterwarnings("ignore:.*(fork|worker)")
def test_reading_a_loader_ahead_leaves_the_first_epoch_its_batches(rows):
    y, x = rows
    model, run = VAE(), trainer()
    run.fit(model, DataLoader(TensorDataset(x, y), batch_size=20, num_workers=1, persistent_workers=True))
    assert run.global_step == 6
    torch.testing.assert_close(model.y_units.center, y.mean(0))
