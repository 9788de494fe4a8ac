"""A stand-in for `python` that has imported torch, Lightning and fz already, which saves each process six seconds.

The executable hands its arguments, streams, variables, folder and namespaces to a server, which forks a process for
them. It passes signals on, and ends as that process does. Killing it kills that process's whole group. Where a fork
could differ from a new interpreter, it starts a new interpreter. In a fork, `sys.executable` is the stand-in again.

Forks share one hash seed. To get a new interpreter, set PYTHONHASHSEED.
"""

import contextlib
import json
import os
import signal
import socket
import sys

PRELOADED = (
    "fz.cli.fit",
    "fz.train.fit",
    "torch.distributed.launcher",
    "torch.utils.tensorboard",
    "transformers.models.gpt2.modeling_gpt2",
    "transformers.models.qwen3.modeling_qwen3",
)
READ_ON_IMPORT = ("CUDA_", "HF_", "LANG", "LC_", "MKL_", "OMP_", "PYTHON", "TORCH_LOGS", "TRANSFORMERS_")
PASSED_ON = (signal.SIGHUP, signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)


@contextlib.contextmanager
def serving(folder):
    """Yield the path of the executable. The server imports nothing until the first process is asked for."""
    import shlex
    import subprocess

    if sys.platform != "linux":
        yield sys.executable
        return
    executable, address = folder / "python", str(folder / "socket")
    command = [sys.executable, "-I", "-S", __file__, "ask", address, json.dumps(_settings())]
    executable.write_text(f'#!/bin/sh\nexec {shlex.join(command)} "$@"\n')
    executable.chmod(0o755)
    with socket.create_server(address, family=socket.AF_UNIX) as listener:
        command = [sys.executable, "-P", __file__, "serve", str(listener.fileno()), executable]
        with subprocess.Popen(command, stdin=subprocess.PIPE, pass_fds=[listener.fileno()], start_new_session=True):
            yield str(executable)


def _settings():
    return {name: text for name, text in os.environ.items() if name.startswith(READ_ON_IMPORT) and name != "PYTHONPATH"}


def ask(address, settings, *arguments):
    plain = arguments[1:] if arguments[:1] == ("-u",) else arguments  # torchrun adds it
    has_flags = not plain or (plain[0].startswith("-") and plain[0] not in ("-c", "-m"))
    has_more_files = len(os.listdir("/proc/self/fd")) > 4
    if has_flags or has_more_files or _settings() != json.loads(settings):
        os.execv(sys.executable, [sys.executable, *arguments])
    server = socket.socket(socket.AF_UNIX)
    server.connect(address)
    request = json.dumps([arguments, dict(os.environ), os.getcwd(), os.getpid(), os.getppid()]).encode()
    socket.send_fds(server, [len(request).to_bytes(4)], [0, 1, 2])
    server.sendall(request)
    for number in PASSED_ON:
        signal.signal(number, lambda number, _: server.send(bytes([number])))
    status = int(server.recv(8))
    if status < 0:
        with contextlib.suppress(OSError):
            signal.signal(-status, signal.SIG_DFL)
        os.kill(os.getpid(), -status)
    sys.exit(status)


def serve(descriptor, executable):
    """Fork until standard input closes. Only a fork returns, with its arguments."""
    import gc
    import importlib
    import select

    listener = socket.socket(fileno=int(descriptor))
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while sys.stdin not in select.select([listener, sys.stdin], [], [])[0]:
        gc.disable()
        for name in PRELOADED:
            importlib.import_module(name)
        gc.freeze()
        gc.enable()
        with listener.accept()[0] as client:
            if os.fork():
                continue
            listener.close()
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            size, streams, *_ = socket.recv_fds(client, 4, 3)
            arguments, *surroundings = json.loads(client.recv(int.from_bytes(size), socket.MSG_WAITALL))
            if child := os.fork():
                for stream in streams:
                    os.close(stream)
                _attend(client, child)
        _take_over(streams, *surroundings)
        sys.executable = executable
        return arguments
    os._exit(0)


def _attend(client, child):
    import threading

    def pass_signals_on():
        with contextlib.suppress(OSError):
            while number := client.recv(1):
                os.kill(child, number[0])
            os.killpg(child, signal.SIGKILL)

    threading.Thread(target=pass_signals_on).start()
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    with contextlib.suppress(OSError):
        client.send(str(status).encode())
    os._exit(0)


def _take_over(streams, variables, folder, asker, parent):
    import ctypes

    os.setsid()
    for number, stream in enumerate(streams):
        os.dup2(stream, number)
        os.close(stream)
    for kind in ("net", "uts", "mnt"):
        if os.readlink(theirs := f"/proc/{asker}/ns/{kind}") != os.readlink(f"/proc/self/ns/{kind}"):
            with open(theirs) as namespace:
                assert ctypes.CDLL(None).setns(namespace.fileno(), 0) == 0
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(variables)
    sys.path[:0] = filter(None, variables.get("PYTHONPATH", "").split(os.pathsep))
    real_parent, os.getppid = os.getppid, lambda: parent
    os.register_at_fork(after_in_child=lambda: setattr(os, "getppid", real_parent))


def run(first, *rest):
    import runpy

    if first == "-u":
        sys.stdout.reconfigure(write_through=True, line_buffering=True)
        first, *rest = rest
    sys.path.insert(0, os.getcwd() if first in ("-c", "-m") else os.path.dirname(os.path.abspath(first)))
    if first == "-m":
        sys.argv = list(rest)
        runpy.run_module(rest[0], run_name="__main__", alter_sys=True)
    elif first == "-c":
        sys.argv = [first, *rest[1:]]
        sys.modules["__main__"] = main = type(sys)("__main__")
        exec(rest[0], vars(main))
    else:
        sys.argv = [first, *rest]
        runpy.run_path(first, run_name="__main__")


if __name__ == "__main__":
    if sys.argv[1] == "ask":
        ask(*sys.argv[2:])
    run(*serve(*sys.argv[2:]))
