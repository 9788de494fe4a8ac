"""Work out how many processes a job has and who starts them, connect them, and end the job cleanly."""

import inspect
import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import timedelta
from typing import Any

import psutil
import torch
import torch.distributed as dist
import transformers
from lightning.fabric.plugins.environments import LightningEnvironment, SLURMEnvironment, TorchElasticEnvironment
from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import CUDAAccelerator
from lightning.pytorch.strategies import DDPStrategy, ModelParallelStrategy, Strategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch.distributed.device_mesh import init_device_mesh
from torch.nn.parallel import DistributedDataParallel

from fz.errors import FzError
from fz.runtime import peers, ranks
from fz.runtime.devices import check_gpus, choose_accelerator, device_variables
from fz.runtime.rendezvous import INTERFACE, Rendezvous
from fz.runtime.signals import Stopped

_STARTED_BY_FZ = "FZ_STARTED_BY"
_OF_A_RANK = ("SLURM_NTASKS", "SLURM_PROCID", "TORCHELASTIC_RUN_ID", "RANK", "LOCAL_RANK", "GROUP_RANK", "WORLD_SIZE")
_COLLECTIVE_TIMEOUT = timedelta(minutes=30)  # for a live process that never arrives, as with a GPU that hangs
# How many times the timeout for a dead peer a process may take to start. Nodes that are started by hand get longer.
_START_UNDER_A_LAUNCHER, _START_BY_HAND = 10, 30
_FIRST_SPECIAL_STEP = 0xFFFFFFF0  # SLURM numbers its own steps from here, such as the shell of `salloc`
# Lightning's advice on loaders and resuming assumes a loader with epochs and without cursors.
_IRRELEVANT_ADVICE = (
    ".*does not have many workers",
    ".*resuming from a checkpoint that ended before the epoch ended",
    ".*`srun` command is available on your system",
    ".*LeafSpec",
    "GPU available but not used",
    "`gradient_checkpointing_enable` is deprecated",  # transformers 5.17 has no other name for it
)
_SIGNS_OF_AN_UNUSABLE_GPU = ("busy or unavailable", "out of memory", "no kernel image", "uncorrectable ECC")


class _Watched:
    """What both strategies add to Lightning's: processes that watch each other."""

    def _connect(self: Any) -> None:
        if not dist.is_initialized():
            self.set_world_ranks()
            environment = self.cluster_environment
            allowance = _START_BY_HAND if isinstance(environment, LightningEnvironment) else _START_UNDER_A_LAUNCHER
            rendezvous = Rendezvous(
                host=environment.main_address,
                port=environment.main_port,
                rank=self.global_rank,
                world_size=self.world_size,
                num_nodes=self.num_nodes,
                seconds=allowance * peers.timeout_seconds(),
                parent=_parent(),
            )
            gpu = self.root_device if self.root_device.type == "cuda" else None
            rendezvous.connect("nccl" if gpu else "gloo", timeout=_COLLECTIVE_TIMEOUT, device_id=gpu)

    def barrier(self, *arguments: Any, **options: Any) -> None:
        """Wait without a limit, since the first process may be at a slow save."""
        ranks.gather(None)


class _DDP(_Watched, DDPStrategy):
    def setup_distributed(self) -> None:
        self._connect()
        super().setup_distributed()

    def configure_ddp(self) -> None:
        """Lightning wraps the model on a CUDA stream of its own, which only graph capture needs.

        The nodes that accumulate gradients then stay on that stream, so torch warns, and waits for it in each pass.
        """
        is_newer = "forward_sync_buffers" in inspect.signature(DistributedDataParallel).parameters  # since torch 2.13
        buffers: dict[str, Any] = {"forward_sync_buffers" if is_newer else "broadcast_buffers": False}
        self.model = DistributedDataParallel(
            self.model, device_ids=self.determine_ddp_device_ids(), gradient_as_bucket_view=True, **buffers
        )


class FSDP(_Watched, ModelParallelStrategy):
    """Shards over all processes, but keeps DDP's checkpoints: one file, which the checkpoint plugin gathers and shares
    out a tensor at a time. The module has loaded its weights before they were sharded.
    """

    lightning_restore_optimizer = True

    def setup_environment(self) -> None:
        Strategy.setup_environment(self)
        self._connect()
        self._device_mesh = init_device_mesh(self.root_device.type, (self.world_size,))

    def lightning_module_state_dict(self: Any) -> dict[str, Any]:
        return self.lightning_module.state_dict(keep_vars=True)  # so that tied weights are one object

    def optimizer_state(self, optimizer: Any) -> dict[str, Any]:
        return optimizer.state_dict()

    def save_checkpoint(self, checkpoint: dict[str, Any], filepath: Any, storage_options: Any = None) -> None:
        self.checkpoint_io.save_checkpoint(checkpoint, filepath)

    load_checkpoint = Strategy.load_checkpoint
    load_optimizer_state_dict = Strategy.load_optimizer_state_dict


def placement(accelerator: Any, devices: Any, num_nodes: int = 1, strategy: Any = "auto") -> dict[str, Any]:
    """Return the Trainer arguments that say where to run. A launcher's layout fills in what is not set."""
    if strategy not in ("auto", "ddp", "fsdp"):
        name = strategy if isinstance(strategy, str) else type(strategy).__name__
        raise FzError(f"fz does not support the strategy {name!r}. Use trainer.strategy auto, ddp or fsdp.")
    accelerator = choose_accelerator(accelerator, gpus=())
    environment, processes, per_node = _launcher()
    if environment:
        devices = per_node if devices == "auto" else devices
        num_nodes = processes // per_node if num_nodes == 1 else num_nodes
    count = _count_devices(accelerator, devices)
    if environment and count * num_nodes != processes:
        raise FzError(
            f"The launcher started {processes} process(es), but trainer.devices × trainer.num_nodes is "
            f"{count} × {num_nodes}. Start one process for each device, or leave both settings out."
        )
    if accelerator == "cuda":
        if environment:
            _check_tasks_see_all_gpus(environment, per_node)
        devices = _gpu_indices(devices, count)
        check_gpus(devices)
    if strategy != "auto" or count * num_nodes > 1:
        if accelerator == "mps":
            raise FzError("Apple's GPU cannot work in several processes. Choose the accelerator cpu.")
        strategy = FSDP() if strategy == "fsdp" else _DDP()
    return {
        "accelerator": accelerator,
        "devices": devices if accelerator == "cuda" else count,
        "num_nodes": num_nodes,
        "strategy": strategy,
        "plugins": [environment or LightningEnvironment()],
    }


def starts_processes(accelerator: Any, devices: Any, num_nodes: int = 1, strategy: Any = "auto") -> bool:
    """Tell whether Lightning would start other processes for this layout, by running the program again."""
    return placement(accelerator, devices, num_nodes, strategy)["strategy"] != "auto" and not _launcher()[0]


def join_processes(strategy: Any) -> None:
    """Start the other processes, unless a launcher has, and connect them all before any work begins."""
    if strategy.launcher:
        peers.timeout_seconds()  # refuses a wrong value before other processes start
        if not strategy.cluster_environment.creates_processes_externally:
            os.environ[_STARTED_BY_FZ] = str(os.getpid())
        strategy.launcher.launch(strategy.setup_environment)
    elif isinstance(strategy, FSDP):
        strategy.setup_environment()


def join_for_evaluation(accelerator: str, devices: int) -> torch.device:
    """Return this process's device, after starting and joining the others if there are several."""
    if devices == 1 and not _launcher()[0]:
        return torch.device(choose_accelerator(accelerator))
    return join_layout(accelerator, devices if devices > 1 else "auto").strategy.root_device


def join_layout(accelerator: Any, devices: Any, num_nodes: int = 1, strategy: Any = "auto") -> Trainer:
    """Start and join the processes of a layout, and return a bare Trainer that knows this one's place in it."""
    try:
        trainer = Trainer(**placement(accelerator, devices, num_nodes, strategy), barebones=True)
    except MisconfigurationException as error:
        raise FzError(f"Cannot use {devices} devices: {error}") from error
    join_processes(trainer.strategy)
    return trainer


def variables_to_work_alone(accelerator: Any) -> dict[str, str | None]:
    """Return what keeps a child of this process out of its launcher's job, and on a device of its own."""
    environment, _, per_node = _launcher()
    if not environment:
        return {}
    has_all_gpus = choose_accelerator(accelerator, gpus=()) != "cuda" or CUDAAccelerator.auto_device_count() >= per_node
    own = device_variables(accelerator, per_node)[environment.local_rank()] if has_all_gpus else {}
    return dict.fromkeys(_OF_A_RANK) | own


def reports_through_parent() -> bool:
    """Tell whether fz started this process, so that its parent gives the message and the exit status."""
    return _parent() is not None


def _parent() -> int | None:
    starter = int(os.environ.get(_STARTED_BY_FZ, os.getpid()))
    return None if starter == os.getpid() else starter


def _launcher() -> tuple[Any, int, int]:
    """Return the launcher's Lightning environment or None, its processes, and those on each node."""
    variables = os.environ
    if TorchElasticEnvironment.detect():
        return TorchElasticEnvironment(), int(variables["WORLD_SIZE"]), int(variables["LOCAL_WORLD_SIZE"])
    processes = int(variables.get("SLURM_NTASKS", 1))
    if processes == 1 or not _is_task_of_srun():
        return None, 1, 1
    per_node, uneven = divmod(processes, int(variables.get("SLURM_NNODES", 1)))
    if uneven:
        raise FzError("fz needs the same number of tasks on each node. Give SLURM --ntasks-per-node.")
    variables["SLURM_NTASKS_PER_NODE"] = str(per_node)  # Lightning insists on it, and `srun -n` does not set it
    if nodes := variables.get("SLURM_STEP_NODELIST"):  # Lightning takes the first node of the whole allocation
        variables.setdefault("MASTER_ADDR", SLURMEnvironment.resolve_root_node_address(nodes))
    return SLURMEnvironment(auto_requeue=False), processes, per_node


def _is_task_of_srun() -> bool:
    """A batch script and an interactive shell have the job's variables too, but a command there is one process.

    Lightning goes by the job's name, which a step of `srun` inherits from `salloc`.
    """
    variables = os.environ
    if "SLURM_PROCID" not in variables:
        return False
    if "SLURM_STEP_ID" not in variables:
        return variables.get("ENVIRONMENT") != "BATCH" and SLURMEnvironment.detect()
    step = variables["SLURM_STEP_ID"]
    if not step.isdecimal() or int(step) >= _FIRST_SPECIAL_STEP:
        return False
    with suppress(KeyError, ValueError, psutil.Error):  # after `srun --pty bash`, the task is a shell with no script
        task = psutil.Process(int(variables["SLURM_TASK_PID"]))
        return not (task.terminal() and all(word.startswith("-") for word in task.cmdline()[1:]))
    return True


def _check_tasks_see_all_gpus(environment: Any, per_node: int) -> None:
    """Each process picks its GPU by its rank on the node, and NCCL needs to see the others' too."""
    visible = CUDAAccelerator.auto_device_count()
    if visible >= per_node:
        return
    remedy = f"Start one process for each GPU: --nproc-per-node={visible}."
    if isinstance(environment, SLURMEnvironment):
        remedy = (
            f"Write `#SBATCH --gpus-per-node={per_node}` and `#SBATCH --ntasks-per-node={per_node}`, and leave out "
            "--gpus-per-task and --gpu-bind, which hide the other GPUs from a task."
        )
    raise FzError(f"This node runs {per_node} processes, but this one sees only {visible} GPU(s). {remedy}")


def _gpu_indices(devices: Any, count: int) -> list[int]:
    if isinstance(devices, list):
        return devices
    if "," not in str(devices):
        return list(range(count))
    try:
        return [int(index) for index in devices.split(",") if index]
    except ValueError as error:
        raise FzError(f"A list of GPUs must be numbers such as 0,2, not {devices!r}.") from error


def _count_devices(accelerator: str, devices: Any) -> int:
    if isinstance(devices, list):
        return len(devices)
    if str(devices) in ("auto", "-1"):
        return CUDAAccelerator.auto_device_count() if accelerator == "cuda" else 1
    if "," in str(devices):
        return len(list(filter(None, devices.split(","))))
    if not str(devices).isdecimal() or not int(devices):
        raise FzError(f"devices must be auto, a number from 1 or a list of GPUs, not {devices!r}.")
    return int(devices)


@contextmanager
def quiet_libraries() -> Iterator[None]:
    """Silence what Lightning and transformers say of themselves, and then leave their settings as they were."""
    with warnings.catch_warnings(), ExitStack() as undo:
        for name in ("lightning", "lightning.pytorch", "lightning.fabric"):
            logger = logging.getLogger(name)
            undo.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.WARNING)
        undo.callback(transformers.logging.set_verbosity, transformers.logging.get_verbosity())
        transformers.logging.set_verbosity_error()
        if transformers.logging.is_progress_bar_enabled():
            undo.callback(transformers.logging.enable_progress_bar)
            transformers.logging.disable_progress_bar()
        warnings.filterwarnings("ignore", category=DeprecationWarning, module="lightning")
        for pattern in _IRRELEVANT_ADVICE:
            warnings.filterwarnings("ignore", pattern)
        yield


@contextmanager
def quiet_job() -> Iterator[None]:
    """Run a job that may span several processes. A process group that the caller made stays."""
    had_group = dist.is_available() and dist.is_initialized()
    failure: BaseException | None = None
    had_interface = INTERFACE in os.environ
    try:
        with quiet_libraries(), _explaining_gpu_errors():
            yield
    except BaseException as error:
        failure = None if isinstance(error, Stopped) else error
        if not (isinstance(error, FzError) and reports_through_parent()):
            raise
    finally:
        if not had_interface:
            os.environ.pop(INTERFACE, None)
        if not had_group:
            if peers.current:
                peers.current.leave(failure)
                peers.current = None
            if dist.is_available() and dist.is_initialized():
                dist.destroy_process_group()


@contextmanager
def _explaining_gpu_errors() -> Iterator[None]:
    try:
        yield
    except torch.OutOfMemoryError as error:
        remedy = "Lower data.micro_batch_size or take trainer.strategy fsdp; in generation, lower batch_size."
        raise FzError(f"The device ran out of memory. {remedy} ({str(error).partition('. ')[0]})") from error
    except torch.AcceleratorError as error:
        cause = str(error).partition("\n")[0]
        if not any(sign in cause for sign in _SIGNS_OF_AN_UNUSABLE_GPU):
            raise
        remedy = "See with `nvidia-smi` what else runs on it, and choose other devices or the accelerator cpu."
        raise FzError(f"The GPU cannot be used ({cause}). {remedy}") from error
