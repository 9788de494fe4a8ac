import json
import math
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import torch
from commands import MODERN, fit_arguments
from samples import python_documents
from torch.utils.flop_counter import FlopCounterMode

from fz.cli import main
from fz.codec import Codec
from fz.errors import FzError
from fz.generate.generator import Generator
from fz.generate.settings import Decoding
from fz.models import load_model
from fz.models.architectures import shared_vectors, untrained_model
from fz.models.network import network_of
from fz.models.settings import ModelSettings
from fz.tokenizers.bpe import tokenizer_of
from fz.tokenizers.vocabulary import Vocabulary

TOY = tokenizer_of(Codec.preset("compound"), Vocabulary(" ,ab", (("a", "b"),), frozenset(), prefixes=(" ", ", ")))
ENDINGS = tokenizer_of(TOY.codec, replace(TOY.vocabulary, endings=("a", "bb")))
ROW = [TOY.sep_id, *TOY.encode("Ab, AB b a, ba")]


def random_network(architecture, tokenizer=TOY, composed=False, spread=0.5):
    settings = ModelSettings(architecture=architecture, num_layers=1, width=8, num_heads=2, dropout=0.0)
    torch.manual_seed(0)
    model = untrained_model(settings, tokenizer, 32)
    shared = shared_vectors(model, tokenizer) if composed else None
    for parameter in [*model.parameters(), *(shared.parameters() if shared else [])]:
        parameter.data += spread * torch.randn_like(parameter)
    return network_of(model, tokenizer, shared).for_training(settings)


@pytest.fixture(params=["gpt2", "modern"])
def network(request):
    return random_network(request.param, composed=True)


@pytest.mark.parametrize("architecture", ["gpt2", "modern"])
@pytest.mark.parametrize("tokenizer", [TOY, ENDINGS], ids=["three parts", "endings"])
def test_the_probabilities_of_all_ids_add_up_to_one_and_an_open_id_has_those_that_begin_so(architecture, tokenizer):
    network, everything = random_network(architecture, tokenizer, composed=True), torch.arange(tokenizer.num_ids)
    starts = [(1,), (2,), (1, 260), *([(2, 262, 1)] if tokenizer is ENDINGS else [])]
    with network.evaluating():
        inputs = torch.tensor(ROW[:3]).expand(tokenizer.num_ids, -1)
        scored = network.log_probabilities(inputs, everything[:, None].expand(-1, 3))[:, -1].exp().numpy()
        asked = np.array([*everything.tolist(), *map(tokenizer.id_of, starts)])
        predicted = np.exp(network.predict([ROW[:3]]).log_probabilities(0, asked))
    assert scored.sum() == pytest.approx(1, abs=1e-5)
    sums = [sum(p for at, p in enumerate(scored) if tokenizer.parts(at)[: len(start)] == start) for start in starts]
    assert predicted == pytest.approx([*scored, *sums], rel=1e-3)


def test_ids_above_32_bits_pass_through_the_loader_the_model_and_shards(fz, corpus_file, tmp_path):
    stems = ["".join(letters) for letters in product("abcdefghijklmnopqrstuvwxyz", repeat=2)]
    prefixes, endings = (" ", *(f" {n}" for n in range(2000))), (*(f"q{n}" for n in range(1500)), "lue")
    large = replace(TOY.vocabulary, alphabet=" abcdefghijklmnopqrstuvwxyz", merges=tuple(map(tuple, stems)))
    tokenizer = tokenizer_of(TOY.codec, replace(large, prefixes=prefixes, endings=endings))
    assert tokenizer.encode("value")[0] > 1 << 32
    tokenizer.save("large")
    changes = {"data__tokenizer": "large", "trainer__max_steps": 2, "evaluation__prompts": 1}
    assert fz(*fit_arguments(corpus_file, "run", evaluation__max_new_tokens=2, **changes)).status == 0
    for kind in ("flat", "megatron"):
        assert fz("tokenize", corpus_file, "--tokenizer=large", "--output", kind, "--format", kind).status == 0
        meta = json.loads((tmp_path / kind / "meta.json").read_text())
        ids = np.fromfile(tmp_path / kind / meta["validation"]["files"][0], meta["dtype"])
        assert (len(tokenizer.decode(ids)), ids.max() > 1 << 32) == (meta["validation"]["num_chars"], True)
        assert len(np.load(tmp_path / kind / "token_bytes.npy")) == tokenizer.vocab_size


def test_no_logit_depends_on_a_later_part_or_position(network):
    def logits_on_the_way(parts):
        seen = []
        network.predict([ROW]).choose(lambda logits, chosen: [seen.append(logits) or parts[len(chosen[0])]])
        return seen

    with network.evaluating():
        first, other_base, other_prefix = map(logits_on_the_way, [(1, 260, 0), (1, 261, 1), (2, 260, 0)])
        whole = network.log_probabilities(torch.tensor([ROW[:-1]]), torch.tensor([ROW[1:]]))
        changed = network.log_probabilities(torch.tensor([[*ROW[:3], 5, 7]]), torch.tensor([[*ROW[1:4], 9, 9]]))
    assert list(map(torch.equal, first, other_base)) == [True, True, False]
    assert list(map(torch.equal, first, other_prefix)) == [True, False, False]
    assert torch.allclose(whole[:, :3], changed[:, :3], atol=1e-5)


def test_the_loss_and_its_gradient_are_those_of_the_plain_product_of_three_softmaxes():
    network = random_network("modern")
    inputs, targets = torch.tensor([ROW[:-1]]), torch.tensor([ROW[1:]])
    losses = [network.loss(inputs, targets), -network.log_probabilities(inputs, targets).mean()]
    fast, plain = (torch.autograd.grad(loss, list(network.model.parameters())) for loss in losses)
    assert losses[0].item() == pytest.approx(losses[1].item(), rel=1e-5)
    assert all(torch.allclose(one, other, atol=1e-5) for one, other in zip(fast, plain, strict=True))


def test_the_stated_flops_hold_every_product_of_a_step(monkeypatch):
    monkeypatch.setattr("fz.models.cpu_kernels._prefers_onednn", lambda: False)  # which the counter does not know
    network = random_network("modern")
    inputs = torch.tensor([ROW])
    with FlopCounterMode(display=False) as counter:
        network.loss(inputs, inputs).backward()
    counted = sum(count for name, count in counter.get_flop_counts()["Global"].items() if "aten.mm" in str(name))
    assert counted == len(ROW) * network.flops_per_token(context_length=0)


@pytest.mark.parametrize("temperature", [0.0, 1.5])
def test_generation_with_a_cache_is_well_formed_and_does_not_depend_on_the_batch(network, temperature):
    generator = Generator(network, TOY, Decoding(max_new_tokens=6, temperature=temperature))
    prompts = ["", "ab,", "a Ab, a", "b "]
    together = generator.generate(prompts)
    assert together == [generator.generate([prompt], index)[0] for index, prompt in enumerate(prompts)]
    assert not any(generation.malformed for generation in together)


def test_greedy_generation_takes_the_likeliest_of_each_part_in_turn(network):
    [generation] = Generator(network, TOY, Decoding(max_new_tokens=4, heal=False, constraint="none")).generate(["ab"])
    row = [TOY.sep_id, *TOY.encode("ab")]
    with network.evaluating():
        for token in generation.ids:
            table = np.exp(network.predict([row]).log_probabilities(0, np.arange(TOY.num_ids))).reshape(3, 3, -1)
            prefix = table.sum((1, 2)).argmax()
            base = table[prefix].sum(0).argmax()
            assert TOY.parts(token) == (prefix, base, table[prefix, :, base].argmax())
            row.append(token)
    assert len(generation.ids) == 4


@pytest.fixture(scope="module")
def run(tmp_path_factory, corpus_file):
    folder = tmp_path_factory.mktemp("compound") / "run"
    changes = {"data__codec": "compound", **MODERN}
    changes |= {"trainer__max_steps": 60, "trainer__val_check_interval": 60}
    changes |= {"checkpoint__every_steps": 30, "evaluation__prompts": 4, "evaluation__max_new_tokens": 8}
    assert main(fit_arguments(corpus_file, folder, **changes)) == 0
    return folder


def test_a_run_learns_and_its_checkpoint_scores_as_it_did(run, fz):
    stored = json.loads((run / "evaluation.json").read_text())
    assert stored["lossless"]
    assert stored["token_loss"] < 0.7 * math.log(stored["vocab_size"])
    again = json.loads(fz("evaluate", run, "--prompts", 0, "--json").out)
    assert again["bits_per_byte"] == pytest.approx(stored["bits_per_byte"], rel=1e-5)


def test_healing_lets_a_prompt_end_inside_a_position(run):
    model, tokenizer = load_model(run)
    prompt = python_documents(1)[0].partition(" the ")[0] + " th"
    for heal in (None, False):
        [generation] = Generator(model, tokenizer, Decoding(max_new_tokens=1, heal=heal)).generate([prompt])
        assert generation.text.startswith("e") == (heal is None)


def test_healing_samples_an_open_prefix_as_often_as_the_model_expects_it():
    network = random_network("modern", spread=0.0)
    generations = Generator(network, TOY, Decoding(max_new_tokens=1, temperature=1)).generate(["a "] * 40)
    # The prefix ` ` has about a third of all probability, and the bare base ` ` less than a 500th.
    assert {TOY.parts(generation.ids[0])[0] for generation in generations if generation.ids} == {1}
    assert all(generation.text == TOY.decode(generation.ids)[1:] for generation in generations)


@pytest.mark.parametrize("prompt", ["b ab", "b abb"])
def test_healing_finishes_a_prompt_that_ends_on_a_stem_or_inside_an_ending(prompt):
    network = random_network("modern", ENDINGS, spread=0.0)
    generations = Generator(network, ENDINGS, Decoding(max_new_tokens=1, temperature=1)).generate([prompt] * 30)
    assert "abbb" in {
        (prompt + own.text)[2:] for own in generations if len(own.ids) == 1 and ENDINGS.parts(own.ids[0])[3]
    }


def test_masked_operators_leave_no_capital(run):
    model, tokenizer = load_model(run)
    for masked in (None, "TITLE,UPPER"):
        generator = Generator(model, tokenizer, Decoding(max_new_tokens=20, temperature=1, mask_operators=masked))
        assert "".join(generation.text for generation in generator.generate(["def get"] * 4)).islower() == bool(masked)


def test_weights_cannot_move_between_compound_and_another_tokenizer(run, refused, corpus_file, finished_run):
    with pytest.raises(FzError, match="compound"):
        network_of(load_model(finished_run)[0], load_model(run)[1])
    arguments = fit_arguments(corpus_file, "next", init_from=finished_run, data__tokenizer=run)
    assert "head of its own" in refused(*arguments)
