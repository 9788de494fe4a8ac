"""Muon, composed embeddings, compiling and gradient checkpointing."""

import json
from itertools import accumulate

import pytest
import torch
from commands import MODERN, fit_arguments, logged
from transformers import Qwen3ForCausalLM

from fz.models.architectures import network_config, stock_model, untrained_model
from fz.models.embeddings import SharedVectors, token_traits
from fz.models.micro_batch import bytes_kept
from fz.models.network import Network, network_of
from fz.models.optimizers import Muon, make_optimizer, orthogonalized, set_learning_rate
from fz.models.settings import SIZES, ModelSettings
from fz.runtime.devices import free_memory

TITLE = "\ue410"


def network(**settings):
    return stock_model(network_config(ModelSettings(**settings), 16_000, 512, sep_id=1, pad_id=0))


@pytest.mark.parametrize("size", SIZES)
def test_a_size_has_about_as_many_weights_in_both_architectures(size):
    with torch.device("meta"):
        old, new = network(size=size), network(size=size, architecture="modern")
    assert type(new) is Qwen3ForCausalLM
    assert new.num_parameters() == pytest.approx(old.num_parameters(), rel=0.03)


@pytest.mark.parametrize("shape", [(24, 40), (40, 24)])
def test_orthogonalizing_keeps_the_singular_vectors_and_levels_the_values(shape):
    torch.manual_seed(0)
    matrix = torch.randn(shape)
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    levelled = left.T @ orthogonalized(1e-3 * matrix[None])[0] @ right.T
    torch.testing.assert_close(levelled, levelled.diag().diag(), atol=1e-3, rtol=0)
    assert 0.65 < levelled.diag().min() <= levelled.diag().max() < 1.25


def test_muon_steps_as_torchs_muon_and_adamw_do():
    torch.manual_seed(0)
    start = [torch.randn(shape) for shape in [(24, 16), (24, 16), (16, 24), (9, 4)]]
    ours, theirs = ([torch.nn.Parameter(tensor.clone()) for tensor in start] for _ in range(2))
    ours[1].data = ours[1].data.T.contiguous()
    groups = [{"params": [ours[0], ours[2]], "orthogonal": True}, {"params": [ours[3]]}]
    groups.append({"params": [ours[1]], "orthogonal": True, "transposed": True})
    optimizers = [
        Muon([group | {"weight_decay": 0.5} for group in groups], lr=0.1, betas=(0.8, 0.9), momentum=0.7),
        torch.optim.Muon(theirs[:3], lr=0.1, momentum=0.7, weight_decay=0.5),
        torch.optim.AdamW(theirs[3:], lr=0.1, betas=(0.8, 0.9), weight_decay=0.5),
    ]
    for _ in range(3):
        for index, (first, second) in enumerate(zip(ours, theirs, strict=True)):
            second.grad = torch.randn_like(second)
            first.grad = second.grad.T.contiguous() if index == 1 else second.grad.clone()
        for optimizer in optimizers:
            optimizer.step()
    for found, expected in zip([ours[0], ours[1].T, ours[2]], theirs, strict=False):
        torch.testing.assert_close(found, expected, atol=0.006, rtol=0)  # torch's rounds to bfloat16
    torch.testing.assert_close(ours[3], theirs[3])


@pytest.mark.parametrize(("architecture", "per_layer"), [("gpt2", 4), ("modern", 7)])
def test_muon_takes_the_hidden_matrices_and_one_rate_scales_every_group(architecture, per_layer):
    settings = {"architecture": architecture, "optimizer": "muon", "num_layers": 2, "width": 8, "num_heads": 2}
    model = network(**settings)
    optimizer = make_optimizer(model, None, ModelSettings(**settings), scales_gradients=False)
    groups = optimizer.param_groups
    assert sorted(id(p) for group in groups for p in group["params"]) == sorted(map(id, model.parameters()))
    assert sum(len(group["params"]) for group in groups if group["orthogonal"]) == 2 * per_layer
    rates = []
    for rate in (0.001, 0.003):
        set_learning_rate(optimizer, rate)
        rates.append([group["lr"] for group in groups])
    assert rates[1] == pytest.approx([3 * rate for rate in rates[0]])


@pytest.mark.parametrize(
    ("first", "second", "shared", "not_shared"),
    [
        (" Café", "cafe", "first word cafe", "first lead  "),
        (f"{TITLE} walk", f"{TITLE}run", f"first form {TITLE}", "first word walk"),
        (" walking", " talking", "last ends ing", "first begins walk"),
        (" of the", " the", "last word the", "first word the"),
        (f".{TITLE} he said", ".", "first word .", "last word ."),
    ],
)
def test_tokens_share_the_traits_of_their_first_and_last_piece(first, second, shared, not_shared):
    common = token_traits(first) & token_traits(second)
    assert shared in common
    assert not_shared in (token_traits(first) | token_traits(second)) - common


def test_shared_vectors_are_a_sparse_product():
    shared = SharedVectors.of([{"a", "twin"}, {"a", "twin", "b"}, set(), {"b", "alone"}], 3)
    torch.nn.init.normal_(shared.weight)
    holds, upstream = torch.tensor([[1.0, 0], [1, 1], [0, 0], [0, 1]]), torch.randn(4, 3)
    torch.testing.assert_close(shared(), holds @ shared.weight)
    shared().backward(upstream)
    torch.testing.assert_close(shared.weight.grad, holds.T @ upstream)


def test_special_and_byte_tokens_share_nothing(tokenizers):
    spellings = tokenizers["baseline"].spellings()
    assert (set(spellings[:258]), all(spellings[258:]), token_traits("")) == ({""}, True, set())


@pytest.mark.parametrize("recipe", [{"model__embedding": "composed"}, MODERN], ids=["gpt2", "modern"])
@pytest.mark.parametrize(("setting", "dropout"), [("gradient_checkpointing", 0.1), ("compile", 0)])
def test_compiled_and_checkpointed_steps_give_the_plain_steps_loss(setting, dropout, recipe, fz, corpus_file, tmp_path):
    same = recipe | {"trainer__max_steps": 3, "model__dropout": dropout}
    assert fz(*fit_arguments(corpus_file, "plain", **same)).status == 0
    with torch.compiler.set_stance(force_backend="aot_eager"):  # all of compiling but the C++, which takes minutes
        assert fz(*fit_arguments(corpus_file, "other", **same), f"--model.{setting}=true").status == 0
    expected, found = (dict(logged(tmp_path / name, "train/loss")) for name in ("plain", "other"))
    assert found == pytest.approx(expected, abs=1e-5)


def test_gradient_checkpointing_saves_less_for_the_backward_pass():
    def saved_values(checkpointing):
        settings = ModelSettings(num_layers=4, width=8, num_heads=2, gradient_checkpointing=checkpointing)
        model, ids, sizes = (
            stock_model(network_config(settings, 9, 32, sep_id=1, pad_id=0)),
            torch.ones(4, 32).long(),
            [],
        )
        with torch.autograd.graph.saved_tensors_hooks(lambda tensor: sizes.append(tensor.numel()), lambda _: None):
            Network(model).for_training(settings).loss(ids, ids)
        return sum(sizes)

    assert saved_values(True) < saved_values(False) / 5


@pytest.mark.parametrize(
    ("codec", "recipe"),
    [
        ("paper", {"model__dropout": 0.1}),
        ("compound", MODERN | {"model__dropout": 0, "trainer__precision": "bf16-mixed"}),
    ],
)
def test_a_step_compiles_into_one_graph_once_and_attends_without_a_mask(codec, recipe, fz, corpus_file):
    graphs = []
    torch.compiler.reset()
    changes = {"data__codec": codec, "data__micro_batch_size": 2, "trainer__max_steps": 7, **recipe}
    with torch.compiler.set_stance(force_backend=lambda graph, inputs: graphs.append(graph) or graph.forward):
        assert fz(*fit_arguments(corpus_file, "run", model__compile="true", **changes)).status == 0
    [graph] = graphs
    calls = {getattr(node.target, "__name__", ""): node for node in graph.graph.nodes if node.op == "call_function"}
    assert {"embedding", "chunked_cross_entropy"} <= calls.keys()
    if "causal_attention" not in calls:
        assert calls["scaled_dot_product_attention"].kwargs["attn_mask"] is None
        assert calls["scaled_dot_product_attention"].kwargs["is_causal"]


def test_validation_has_the_precision_of_training_and_the_final_score_full_precision(fz, corpus_file, tmp_path):
    assert fz(*fit_arguments(corpus_file, "run", trainer__precision="bf16-mixed", trainer__max_steps=2)).status == 0
    final = json.loads((tmp_path / "run" / "evaluation.json").read_text())["bits_per_byte"]
    assert final == pytest.approx(
        json.loads(fz("evaluate", "run", "--prompts=0", "--json").out)["bits_per_byte"], rel=1e-7
    )
    assert 1e-7 < abs(logged(tmp_path / "run", "val/bits_per_byte")[-1][1] / final - 1) < 1e-2


def test_the_largest_micro_batch_follows_the_memory_and_changes_no_loss(fz, corpus_file, tmp_path, monkeypatch):
    sizes = []
    for memory in (1e9, 2e6, 1):
        monkeypatch.setattr("fz.models.module.free_memory", lambda *_, memory=memory: memory)
        changes = {"data__global_batch_size": 12, "model__dropout": 0, "trainer__max_steps": 2}
        log = fz(
            *fit_arguments(corpus_file, memory, **changes),
            "--config=gpu",
            "--model.compile=false",
            "--data.num_workers=0",
        ).err
        sizes.append(int(log.partition("The micro-batch is ")[2].split()[0]))
        assert dict(logged(tmp_path / str(memory), "train/loss")) == pytest.approx(
            dict(logged(tmp_path / str(1e9), "train/loss"))
        )
    assert sizes[0] == 12 > sizes[1] > sizes[2] == 1


def test_a_micro_batch_that_runs_out_of_memory_is_halved(fz, corpus_file, tmp_path, monkeypatch):
    def loss(network, inputs, targets):
        if len(inputs) > 4:
            raise torch.OutOfMemoryError("Tried to allocate too much.")
        return network.plain_loss(inputs, targets)

    monkeypatch.setattr("fz.models.network.Network.loss", loss)
    changes = {"data__global_batch_size": 12, "trainer__max_steps": 2}
    log = fz(*fit_arguments(corpus_file, "largest", **changes, data__micro_batch_size="largest")).err
    assert "The micro-batch is 3 of" in log
    assert fz(*fit_arguments(corpus_file, "three", **changes, data__micro_batch_size=3)).status == 0
    assert logged(tmp_path / "largest", "train/loss") == logged(tmp_path / "three", "train/loss")


@pytest.mark.parametrize("architecture", ["gpt2", "modern"])
def test_with_gradient_checkpointing_a_windows_memory_is_not_underestimated(architecture, tokenizers):
    settings = ModelSettings(
        architecture=architecture, num_layers=6, width=64, num_heads=1, gradient_checkpointing=True
    )
    model = untrained_model(settings, tokenizers["bytes"], 64)
    loss = network_of(model, tokenizers["bytes"]).for_training(settings).plain_loss

    def peak(ids):
        model.zero_grad()
        with torch.profiler.profile(profile_memory=True) as profile:
            loss(ids, ids).backward()
        changes = [event for event in profile.profiler.kineto_results.events() if event.name() == "[memory]"]
        return max(accumulate(event.nbytes() for event in sorted(changes, key=lambda event: event.start_ns())))

    few, many = (torch.zeros(count, 64, dtype=torch.int64) for count in (8, 16))
    assert 0.9 < (bytes_kept(model, loss, many) - bytes_kept(model, loss, few)) / (peak(many) - peak(few)) < 1.5


def test_a_gpus_free_memory_leaves_out_what_other_programs_hold(monkeypatch):
    for name, value in {"mem_get_info": (30, 80), "memory_reserved": 12, "memory_allocated": 10}.items():
        monkeypatch.setattr(torch.cuda, name, lambda _, value=value: value)
    assert free_memory(torch.device("cuda"), 1) == 32
