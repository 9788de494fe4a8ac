import copy
import math

import pytest
import torch
import torch.nn.functional as F

from fz.models import cpu_kernels as cpu_dropout
from fz.models import cpu_kernels as cpu_matmul
from fz.models import loss
from fz.models.architectures import network_config, stock_model
from fz.models.cpu_kernels import Gelu
from fz.models.network import Network
from fz.models.settings import ModelSettings


@pytest.fixture(params=[False, True], ids=["mkl", "onednn"])
def library(request, monkeypatch):
    if request.param and not hasattr(torch.ops.mkldnn, "_linear_pointwise"):
        pytest.skip("this build of torch has no oneDNN")
    monkeypatch.setattr(cpu_matmul, "_prefers_onednn", lambda: request.param)


def models(dropout, length=150, architecture="gpt2"):
    torch.manual_seed(0)
    settings = ModelSettings(architecture=architecture, num_layers=2, width=32, num_heads=2, dropout=dropout)
    config = network_config(settings, 300, length, sep_id=1, pad_id=None)
    fast = Network(stock_model(config)).for_training(settings)
    stock = stock_model(config | ({"activation_function": "gelu_new"} if architecture == "gpt2" else {}))
    stock.load_state_dict(fast.model.state_dict(), strict=True)
    return fast, stock.eval()


def fast_loss(network, ids):
    return network.loss(ids[:, :-1], ids[:, 1:])


def test_torch_still_has_the_private_operator_that_reaches_onednn():
    left, right = torch.randn(5, 3), torch.randn(3, 4)
    if not torch.backends.mkldnn.is_available():
        pytest.skip("this build of torch has no oneDNN")
    torch.testing.assert_close(cpu_matmul.onednn_matmul(left, right), left @ right)


@pytest.mark.parametrize("architecture", ["gpt2", "modern"])
def test_loss_and_gradients_equal_those_of_the_stock_model(architecture, library, monkeypatch):
    monkeypatch.setattr(loss, "_CHUNK_LOGITS_CPU", 300 * 70)  # several chunks, the last one short
    fast, stock = models(1e-9, architecture=architecture)  # takes the dropout path, and rounds to keeping everything
    ids = torch.randint(300, (3, 150))
    ours, theirs = fast_loss(fast, ids), stock(ids, labels=ids).loss
    (3 * ours).backward()
    (3 * theirs).backward()
    assert ours.item() == pytest.approx(theirs.item(), abs=1e-5)
    for (name, a), b in zip(fast.model.named_parameters(), stock.parameters(), strict=True):
        torch.testing.assert_close(a.grad, b.grad, atol=1e-6, rtol=1e-4, msg=name)


def test_mixed_precision_stays_close_to_float32():
    fast, _ = models(dropout=1e-9)
    mixed, ids = copy.deepcopy(fast), torch.randint(300, (2, 100))
    exact = fast_loss(fast, ids)
    with torch.autocast("cpu", torch.bfloat16):
        rough = fast_loss(mixed, ids)
    (exact + rough).backward()
    assert rough.item() == pytest.approx(exact.item(), abs=0.01)
    gradients = [network.model.lm_head.weight.grad.flatten() for network in (fast, mixed)]
    assert F.cosine_similarity(*gradients, dim=0) > 0.999


def test_loss_survives_a_target_whose_probability_underflows():
    logits = torch.tensor([[0.0, 500.0]])
    assert loss.chunked_cross_entropy(logits, torch.eye(2), torch.tensor([0])).item() == 500


def test_dropout_drops_its_share_keeps_the_mean_and_follows_the_seed():
    layer, ones = cpu_dropout.Dropout(0.1), torch.ones(1001, 999)
    torch.manual_seed(1)
    first, second = layer(ones), layer(ones)
    torch.manual_seed(1)
    assert torch.equal(layer(ones), first)
    assert (first == 0).double().mean().item() == pytest.approx(0.1, abs=4 * math.sqrt(0.09 / ones.numel()))
    assert first.max().item() == pytest.approx(1 / 0.9, abs=1e-4)
    assert ((first == 0) & (second == 0)).double().mean().item() == pytest.approx(0.01, abs=1e-3)
    assert torch.equal(layer.eval()(ones), ones)


def test_attention_dropout_acts_on_the_weights_of_past_tokens_only():
    torch.manual_seed(0)
    zeros, values = torch.zeros(40, 1, 100, 100), torch.eye(100).expand(40, 1, 100, 100)
    weights = cpu_dropout.causal_attention(zeros, zeros, values, rate=0.25, scaling=1.0)
    past = torch.ones(100, 100).tril().bool()
    scaled = (weights * torch.arange(1, 101)[:, None])[:, 0, past]  # each weight is 1 / (tokens so far)
    assert not weights[:, 0, ~past].any()
    assert scaled.round(decimals=3).unique().tolist() == pytest.approx([0, 1.333])
    assert (scaled == 0).double().mean().item() == pytest.approx(0.25, abs=0.005)


def test_the_gradients_of_attention_with_dropout_are_those_of_its_output(monkeypatch):
    monkeypatch.setattr(cpu_dropout, "_QUERY_BLOCK", 3)

    def attend(*tensors):
        torch.manual_seed(0)
        return cpu_dropout.causal_attention(*tensors, rate=0.3, scaling=0.7)

    assert torch.autograd.gradcheck(
        attend, [torch.randn(1, 2, 7, 2, dtype=torch.float64).requires_grad_() for _ in "qkv"]
    )


def test_gelu_and_its_slope_are_torchs_from_end_to_end():
    ours, theirs = (torch.linspace(-30, 30, 100_001, requires_grad=True) for _ in range(2))
    found, expected = Gelu()(ours), F.gelu(theirs, approximate="tanh")
    (found + expected).sum().backward()
    torch.testing.assert_close(found, expected, atol=1e-6, rtol=1e-6)
    torch.testing.assert_close(ours.grad, theirs.grad, atol=1e-5, rtol=0)
