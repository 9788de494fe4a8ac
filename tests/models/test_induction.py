"""The circuit with which a modern model starts."""

from types import SimpleNamespace

import pytest
import torch
import torch.nn.functional as F
from samples import python_documents

from fz.models.architectures import shared_vectors, untrained_model
from fz.models.network import network_of
from fz.models.optimizers import make_optimizer, set_learning_rate
from fz.models.settings import ModelSettings

FLAT, PARTS = [(512, 1, 0)], [(8, 192, 64), (64, 1, 0), (3, 64, 72)]


def start(layout=FLAT, tokenizer=None, **settings):
    sizes = [size for size, _, _ in layout]
    tokenizer = tokenizer or SimpleNamespace(sep_id=1, pad_id=0, vocab_size=sum(sizes), layout=layout, part_sizes=sizes)
    settings = {"architecture": "modern", "num_layers": 2, "width": 128, "num_heads": 2, "dropout": 0.0} | settings
    torch.manual_seed(0)
    return network_of(untrained_model(ModelSettings(**settings), tokenizer, 64), tokenizer)


def attention_one_back(network, ids):
    model = network.model
    model.set_attn_implementation("eager")
    with network.evaluating():
        vectors = model.head.embed(ids, model.tables()) if hasattr(model, "head") else model.get_input_embeddings()(ids)
        weights = model.base_model(inputs_embeds=vectors, output_attentions=True).attentions[0][:, 0]
    return weights.diagonal(-1, 1, 2).mean()


@pytest.mark.parametrize(("width", "num_heads", "layout"), [(128, 2, FLAT), (64, 4, FLAT), (256, 2, PARTS)])
def test_the_first_head_looks_one_position_back(width, num_heads, layout):
    assert attention_one_back(start(layout, width=width, num_heads=num_heads), torch.randint(512, (4, 64))) > 0.8


def test_it_still_does_when_training_has_lengthened_the_parts_of_a_compound(tokenizers):
    tokenizer, settings = tokenizers["compound"], ModelSettings(optimizer="muon")
    text, network = torch.tensor(tokenizer.encode("".join(python_documents(30)))), start(tokenizer=tokenizer)
    network.shared = shared_vectors(network.model, tokenizer)
    optimizer = make_optimizer(network.for_training(settings).model, network.shared, settings, scales_gradients=False)
    set_learning_rate(optimizer, 0.004)
    for ids in text[torch.randint(len(text) - 65, (10, 4, 1)) + torch.arange(65)]:
        optimizer.zero_grad()
        network.loss(ids[:, :-1], ids[:, 1:]).backward()
        optimizer.step()
    assert attention_one_back(network, ids) > 0.9


def test_only_with_it_does_a_short_run_learn_to_copy():
    def share_of_the_first_cost(induction_init):
        network = start(induction_init=induction_init)
        optimizer = make_optimizer(network.model, None, ModelSettings(optimizer="muon"), scales_gradients=False)
        set_learning_rate(optimizer, 0.002)
        for step in range(70):
            period = 8 + step % 10
            ids = torch.randint(512, (8, period)).repeat(1, 5)[:, :34]
            losses = F.cross_entropy(network.logits(ids[:, :-1]).mT, ids[:, 1:], reduction="none")
            optimizer.zero_grad()
            losses.mean().backward()
            optimizer.step()
        return losses[:, period:].mean() / losses[:, : period - 1].mean()

    assert share_of_the_first_cost(True) < 0.65 < 0.75 < share_of_the_first_cost(False)


@pytest.mark.parametrize(
    ("settings", "changed"),
    [
        ({"num_layers": 3}, {"embed_tokens", "layers.0", "layers.1"}),
        ({"num_layers": 1}, set()),
        ({"architecture": "gpt2"}, set()),
    ],
)
def test_all_other_weights_are_those_of_the_seed(settings, changed):
    own, usual = (start(induction_init=is_on, **settings).model.base_model.state_dict() for is_on in (True, False))
    found = {name.split(".self_attn")[0].removesuffix(".weight") for name in own if not own[name].equal(usual[name])}
    assert found == changed


@pytest.mark.parametrize(("width", "num_heads"), [(2, 1), (4, 2), (6, 1), (32, 1), (32, 16)])
def test_any_shape_of_head_takes_it(width, num_heads):
    assert start(width=width, num_heads=num_heads).logits(torch.arange(8)[None]).isfinite().all()
