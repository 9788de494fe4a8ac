"""Run fz on the device of `elsewhere.py`, and print what happened as JSON. `test_another_device.py` starts this."""

import json
import sys
from pathlib import Path
from unittest.mock import patch

import torch
from commands import MODERN, fit_keywords, logged
from elsewhere import DEVICE, Factories, Literals, waits
from lightning.pytorch import Callback
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from samples import python_documents

import fz
from fz.codec import Tokenizer
from fz.models.architectures import untrained_model
from fz.models.network import Network, network_of
from fz.models.settings import ModelSettings

STEPS = 5
SETTINGS = {
    "model__dropout": 0,
    "data__micro_batch_size": 2,
    "trainer__max_steps": STEPS,
    "trainer__log_every_n_steps": 4,
    "trainer__logger": False,
    "checkpoint__every_steps": 100,
    "evaluation__prompts": 2,
    "evaluation__max_new_tokens": 5,
}


class Strategy(SingleDeviceStrategy):
    def __init__(self):
        super().__init__(DEVICE)


class Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


class WaitsByStep(Callback):
    """Notes what the host waits for from the start of each step to the start of the next."""

    def __init__(self):
        self.by_step = {}

    def on_train_batch_start(self, trainer, module, batch, index):
        assert batch["inputs"].device == module.device == DEVICE
        self.by_step[trainer.global_step] = dict(waits)
        waits.clear()
        trainer.should_stop = trainer.global_step + 1 == STEPS  # ends a budget of seconds


def fit(name, **changes):
    run = fz.fit(run_dir=name, **fit_keywords(Path(sys.argv[1]), **SETTINGS | changes))
    texts = (run.folder / "generations.jsonl").read_text().splitlines() if run.evaluation else []
    return {
        "losses": [loss for _, loss in logged(run.folder, "train/loss")],
        "bits_per_byte": run.evaluation.get("bits_per_byte"),
        "texts": [json.loads(line)["text"] for line in texts],
    }


def fit_elsewhere(name, **changes):
    def placement(*layout):
        return {"accelerator": Accelerator(), "strategy": Strategy(), "devices": 1, "plugins": []}

    counter = WaitsByStep()
    with patch("fz.train.trainer.placement", placement), Factories(), Literals():
        return fit(name, trainer__callbacks=[counter], **changes) | {"waits": counter.by_step}


def with_planted_tensor():
    loss = Network.loss
    with patch.object(
        Network, "loss", lambda self, inputs, targets: loss(self, inputs, targets + torch.zeros(1).long())
    ):
        try:
            fit_elsewhere("planted")
        except RuntimeError as error:
            return str(error)


def scoring_parts():
    """Ask a `compound` model about whole and open ids, as a task does for each way to spell a text."""
    tokenizer = Tokenizer.train(python_documents(5), codec="compound", vocab_size=700)
    model = untrained_model(ModelSettings(num_layers=1, width=8, num_heads=2), tokenizer, 16)
    network, ids = network_of(model.eval(), tokenizer), tokenizer.candidates(" se", shorter=True)
    with torch.no_grad():
        on_cpu = network.predict([[1]]).log_probabilities(0, ids)
        with Factories(), Literals():
            model.to(DEVICE)
            prediction = network.predict([[1]])
            waits.clear()
            found = prediction.log_probabilities(0, ids)
    return {"cpu": on_cpu.tolist(), "elsewhere": found.tolist(), "waits": waits.total()}


report = {}
for name, recipe in {"gpt2": {}, "modern": MODERN | {"evaluation__constraint": "grammar"}}.items():
    fit_elsewhere(f"{name}-elsewhere", trainer__max_time="00:00:00:00", **recipe)  # so that the next one resumes
    report[name] = {"elsewhere": fit_elsewhere(f"{name}-elsewhere", **recipe), "cpu": fit(f"{name}-cpu", **recipe)}
sampling = {"evaluation__temperature": 1.0, "evaluation__top_p": 0.9, "evaluation__heal": True}
report["timed"] = fit_elsewhere(
    "timed",
    budget__seconds=1e6,
    trainer__max_steps=None,
    model__dropout=0.1,
    model__gradient_checkpointing=True,
    **sampling,
)
report["parts"] = scoring_parts()
report["planted"] = with_planted_tensor()
print(json.dumps(report))
