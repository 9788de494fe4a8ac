"""`fz generate`."""

from fz.cli.parser import Parser, read_settings, with_switches_on
from fz.errors import FzError
from fz.generate.settings import Decoding
from fz.runtime.terminal import note, printable

_REASONS = {
    "sep": "the end of the document",
    "collapse": "a repeating cycle",
    "text_collapse": "a repeating cycle",
    "max_new_chars": "the character limit",
    "max_new_tokens": "the token limit",
    "context": "the end of the model's context",
}


def generate(argv: list[str]) -> None:
    """Run `fz generate`."""
    parser = Parser("generate", "Print a prompt and stream its continuation.")
    parser.add_argument("model", help="A run folder, a checkpoint, an export, or a Hugging Face causal model.")
    parser.add_argument("--prompt", default="", help="The text to continue. Without one, a document begins.")
    parser.add_argument("--show_operators", action="store_true", help="Name the operators instead of applying them.")
    parser.add_argument("--accelerator", default="auto", help="auto, cuda, mps or cpu.")
    parser.add_settings(Decoding, "batch_size")
    arguments = parser.parse_args(with_switches_on(argv))
    decoding, prompt = read_settings(Decoding, arguments), arguments.prompt

    from fz.generate.continuation import TextStream
    from fz.generate.generator import Generator
    from fz.models.loading import open_model
    from fz.runtime.devices import choose_accelerator
    from fz.runtime.launch import quiet_job

    with quiet_job():
        loaded = open_model(arguments.model)
        model = loaded.ready_on(choose_accelerator(arguments.accelerator))
        length, context = 1 + len(loaded.tokenizer.encode(prompt)), model.context_length
        if length >= context:
            raise FzError(
                f"The prompt takes {length:,} tokens, which fills the model's context of {context}. Shorten it."
            )
        generator = Generator(model, loaded.tokenizer, decoding)
        stream = TextStream(max_chars=decoding.max_new_chars, show_operators=arguments.show_operators)
        _show(prompt)
        [generation] = generator.generate([prompt], on_token=lambda read, ids: _show(stream.new_text(read, ids)))
        _show(stream.rest() + "\n")
        malformed = "; its operator stream is malformed" if generation.malformed else ""
        healed = "; prompt healed" if generator.heals and prompt else ""
        note(
            f"[{len(generation.ids)} tokens, stopped at {_REASONS[generation.stop_reason]}; "
            f"constraint: {generator.constraint}{healed}{malformed}]"
        )


def _show(text: str) -> None:
    print(printable(text), end="", flush=True)
