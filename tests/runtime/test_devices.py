"""GPUs that are not there: torch's view of CUDA is replaced by one that counts them."""

import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from commands import MODERN, fit_arguments
from lightning.fabric.accelerators.cuda import _check_cuda_matmul_precision
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.strategies import DDPStrategy

from fz import FzError
from fz.data import TextDataModule
from fz.models import LanguageModel
from fz.runtime import launch as launching
from fz.runtime.devices import choose_precision, precision_warning, training_on
from fz.runtime.launch import placement, quiet_job

OLD_DRIVER = "The NVIDIA driver on your system is too old (found version 12040). Please update your GPU driver"
CUDA_13_CODE = ["sm_75", "sm_80", "sm_86", "sm_90", "sm_100", "sm_120", "compute_120"]


@pytest.fixture
def gpus(monkeypatch):
    """Give torch's CUDA 13 build GPUs of these compute capabilities. With a `complaint`, CUDA does not start."""

    def install(*capabilities, complaint=None):
        def start(*arguments):
            if complaint:
                raise RuntimeError(complaint)

        def capability(device):
            start()
            return capabilities[getattr(device, "index", device)]

        monkeypatch.setattr(torch.version, "cuda", "13.0")
        monkeypatch.setattr(torch._C, "_accelerator_getAccelerator", lambda: torch.device("cuda"))
        monkeypatch.setattr(torch.accelerator, "current_stream", start)
        for name, replacement in {
            "is_available": lambda: True,
            "device_count": lambda: len(capabilities),
            "_lazy_init": start,
            "get_rng_state_all": start,
            "get_device_capability": capability,
            "get_device_name": lambda device: "Tesla",
            "get_arch_list": lambda: CUDA_13_CODE,
        }.items():
            monkeypatch.setattr(torch.cuda, name, replacement)

    return install


@pytest.mark.parametrize("recipe", [{}, MODERN], ids=["gpt2", "modern"])
def test_the_cpu_works_beside_a_gpu_that_cannot_start(recipe, gpus, fz, corpus_file):
    gpus((8, 0), complaint=OLD_DRIVER)
    assert fz(*fit_arguments(corpus_file, "run", trainer__max_steps=2, **recipe)).status == 0
    assert fz("evaluate", "run", "--accelerator=cpu", "--prompts=1", "--max_new_tokens=2").status == 0
    assert fz("generate", "run", "--accelerator=cpu", "--prompt=def", "--max_new_tokens=2").status == 0
    assert torch.cuda.is_available()


def test_those_gpus_do_stop_lightning_and_torchs_optimizers(gpus, corpus_file):
    gpus((8, 0), complaint=OLD_DRIVER)
    with pytest.raises(RuntimeError, match=r"too old|driver version is insufficient"):
        train(corpus_file, "adamw")
    with pytest.raises(RuntimeError, match=r"too old|driver version is insufficient"):
        torch.optim.AdamW([torch.nn.Parameter(torch.zeros(1))]).step()


@pytest.mark.parametrize(
    ("capability", "complaint", "cause"),
    [
        ((8, 0), OLD_DRIVER, "CUDA 13.0 needs driver 580"),
        ((8, 0), "CUDA unknown error\nand more", "cannot start CUDA (CUDA unknown error)"),
        ((7, 0), None, "GPU 0 (Tesla) has compute capability 7.0"),
    ],
)
def test_each_command_names_what_is_wrong_with_a_gpu(capability, complaint, cause, gpus, refused, finished_run):
    gpus(capability, complaint=complaint)
    for command in (
        ["fit", "--config=quickstart"],
        ["check"],
        ["evaluate", finished_run],
        ["generate", finished_run, "--prompt=a"],
    ):
        message = refused(*command)
        assert cause in message
        assert "accelerator cpu" in message


def test_only_the_gpus_in_use_must_be_usable_and_they_decide_the_precision(gpus):
    gpus((6, 1), (7, 5), (8, 9), (13, 0))
    assert placement("auto", "1,2,3")["devices"] == [1, 2, 3]
    assert [choose_precision(None, "cuda", used) for used in ([2, 3], [2, 1])] == ["bf16-mixed", "16-mixed"]
    assert "--trainer.precision 16-mixed" in precision_warning("bf16", torch.device("cuda", 1))
    assert not precision_warning("bf16", torch.device("cuda", 2))
    for devices, message in (("auto", "capability 6.1"), ([4], "no GPU 4"), ("1,b", "such as 0,2")):
        with pytest.raises(FzError, match=message):
            placement("auto", devices)


def test_a_busy_gpu_is_no_traceback():
    with pytest.raises(FzError, match="busy"), quiet_job():
        raise torch.AcceleratorError("CUDA error: CUDA-capable device(s) is/are busy or unavailable\nSearch for")


def test_tasks_that_see_one_gpu_each_are_told_what_to_write(gpus, monkeypatch):
    job = {"JOB_NAME": "fz", "NTASKS": "8", "NNODES": "2", "NTASKS_PER_NODE": "4", "PROCID": "1", "LOCALID": "1"}
    for name, value in job.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    gpus((8, 0))
    with pytest.raises(FzError, match=r"#SBATCH --gpus-per-node=4.*leave out --gpus-per-task"):
        placement("auto", "auto")
    gpus(*[(8, 0)] * 4)
    assert placement("auto", "auto")["devices"] == [0, 1, 2, 3]


def test_ddp_wraps_the_model_on_the_stream_that_trains_it(gpus, monkeypatch):
    def wrap(strategy):
        strategy.parallel_devices = [torch.device("cuda", 1)]
        strategy.connect(LanguageModel())
        strategy.configure_ddp()
        return strategy.model

    def side_stream():
        raise InterruptedError

    gpus((8, 0), (8, 0))
    monkeypatch.setattr(torch.cuda, "Stream", side_stream)
    monkeypatch.setattr(launching, "DistributedDataParallel", lambda model, **options: SimpleNamespace(**options))
    assert wrap(placement("cuda", 2)["strategy"]).device_ids == [1]
    with pytest.raises(InterruptedError):  # once Lightning stops doing this, fz needs no strategy of its own
        wrap(DDPStrategy())


@pytest.mark.parametrize(("asked", "given"), [("none", "tf32"), ("tf32", "tf32"), ("ieee", "ieee")])
def test_tf32_follows_torchs_newer_option_and_lightning_can_read_it(asked, given, gpus):
    gpus((8, 0))
    matmul = torch.backends.cuda.matmul
    try:
        matmul.fp32_precision = asked
        with training_on("cpu"):
            assert matmul.fp32_precision == asked
        with training_on("cuda"):
            _check_cuda_matmul_precision.__wrapped__(torch.device("cuda", 0))
            assert matmul.fp32_precision == given
    finally:
        torch.set_float32_matmul_precision("highest")
        matmul.fp32_precision = torch.backends.mkldnn.matmul.fp32_precision = "none"


@pytest.mark.parametrize("precision", ["bf16-mixed", "16-mixed"])
def test_a_cpu_without_bfloat16_warns_before_any_work(precision, fz, corpus_file, monkeypatch):
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: {"avx2": True})
    result = fz(*fit_arguments(corpus_file, "run", trainer__max_steps=1, trainer__precision=precision))
    assert result.status == 0
    assert "Use --trainer.precision 32-true" in result.err.splitlines()[0]
    assert "1 × cpu, bf16-mixed" in result.err
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: {"avx512_bf16": True})
    assert "32-true" not in precision_warning(precision, torch.device("cpu"))


class Norms(Callback, list):
    def on_train_batch_end(self, trainer, module, *arguments):
        self.append(float(module.last_grad_norm))


def train(corpus_file, optimizer, **options):
    data = TextDataModule(source=str(corpus_file), vocab_size=800, context_length=48, global_batch_size=4)
    model = LanguageModel(seed=1, num_layers=1, width=32, num_heads=2, dropout=0, optimizer=optimizer)
    norms = Norms()
    options |= {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "limit_val_batches": 0}
    Trainer(accelerator="cpu", max_steps=3, callbacks=[norms], **options).fit(model, data)
    return norms, model


@pytest.mark.parametrize("optimizer", ["adamw", "muon"])
def test_float16_unscales_before_it_clips_and_skips_a_step_that_overflows(optimizer, corpus_file):
    def float16(scale):
        return MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=scale))

    exact, _ = train(corpus_file, optimizer)
    scaled, _ = train(corpus_file, optimizer, plugins=[float16(1024)])
    assert len(exact) == 3
    assert list(scaled) == pytest.approx(list(exact), rel=0.01)
    overflowed, model = train(corpus_file, optimizer, plugins=[float16(2.0**40)])
    assert not torch.tensor(overflowed).isfinite().any()
    assert all(parameter.isfinite().all() for parameter in model.parameters())


def test_make_refuses_an_old_python_before_it_installs(tmp_path):
    for name in ("pyproject.toml", "constraints.txt"):
        (tmp_path / name).touch()
    old = tmp_path / "python"
    old.write_text(f"#!{sys.executable}\nimport sys\nsys.version_info = (3, 10)\nexec(sys.argv[2])\n")
    old.chmod(0o755)
    command = ["make", "--file", Path(__file__).parents[2] / "Makefile", "install", f"PYTHON={old}"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert result.returncode
    assert "needs Python 3.11" in result.stderr
    assert not (tmp_path / ".venv").exists()
