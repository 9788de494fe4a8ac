"""Say, as training starts, what is trained on which devices, and for how many passes."""

from lightning.pytorch import Trainer

from fz.codec import Tokenizer
from fz.data.briefing import describe_passes
from fz.data.datamodule import TextDataModule
from fz.models.module import LanguageModel
from fz.models.schedule import Budget, Spent
from fz.terminal import note

_SAMPLE_CHARS = 200_000


def announce(module: LanguageModel, trainer: Trainer, budget: Budget) -> None:
    """Tell the user."""
    note(_describe(module, trainer))
    data: TextDataModule = trainer.datamodule  # type: ignore[attr-defined]
    step = _usual_step(module, data)
    for line in describe_passes(data.corpus, chars_per_step=step.chars_seen, num_steps=budget.expected_steps(step)):
        note(line)


def _usual_step(module: LanguageModel, data: TextDataModule) -> Spent:
    """Return what one step will spend, apart from time."""
    sample, length = list(data.corpus.train.documents(_SAMPLE_CHARS)), data.settings.context_length
    chars_per_token = sum(map(len, sample)) / sum(len(module.tokenizer.encode(text)) + 1 for text in sample)
    num_tokens = data.settings.global_batch_size * length
    num_chars = max(round(num_tokens * chars_per_token), 1)
    return Spent(steps=1, chars_seen=num_chars, flops=num_tokens * module.flops_per_token(length))


def _describe(module: LanguageModel, trainer: Trainer) -> str:
    tokenizer, model_type = module.tokenizer, module.model.config.model_type
    kind = {"gpt2": "GPT-2", "qwen3": "Modern model (Qwen3)"}.get(model_type, type(module.model).__name__)
    size = f"{module.model.num_parameters() / 1e6:.1f} M parameters"
    if module.shared:
        size += f" and {module.shared.weight.numel() / 1e6:.1f} M in shared vectors"
    tokens = f"{tokenizer.codec.name} codec" if isinstance(tokenizer, Tokenizer) else "an outside tokenizer"
    devices = f"{trainer.world_size} × {trainer.strategy.root_device.type}, {trainer.precision}"
    return f"{kind} with {size}, {tokens}, {tokenizer.vocab_size:,} tokens; {devices}"
