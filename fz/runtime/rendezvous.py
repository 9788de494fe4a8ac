"""Connect the processes of a job: first each to the first one, and then all by `torch.distributed`.

The first process leaves a port and a new token in torch's store, and the others call there. So they are watched from
the start, and learn which network joins them. The token also names this attempt's keys: `torchrun` keeps its store
across restarts, with the addresses of dead processes in it.
"""

import ipaddress
import json
import os
import secrets
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import psutil
import torch.distributed as dist

from fz.errors import FzError
from fz.runtime import peers, ranks

_INVITATION, _ADDRESS = "fz/invitation", "fz/address"
INTERFACE = "GLOO_SOCKET_IFNAME"
_POLL_SECONDS, _CALL_SECONDS = 0.1, 10.0
_LONGEST_GREETING = 1000


@dataclass(frozen=True)
class Rendezvous:
    """Where one process meets the others, and for how many `seconds` it waits for them to start.

    `parent` is the id of the process that started this one and reports for it, if any.
    """

    host: str
    port: int
    rank: int
    world_size: int
    num_nodes: int
    seconds: float
    parent: int | None = None

    def connect(self, backend: str, **options: Any) -> None:
        """Make torch's default process group, and set `peers.current`. `options` go to `init_process_group`."""
        watch = peers.current = peers.Watch(self.rank, is_silent=self.parent is not None)
        try:
            store, address = self._receive(watch) if self.rank == 0 else self._call(watch)
            _put_gloo_on(address)
            dist.init_process_group(backend, store=store, rank=self.rank, world_size=self.world_size, **options)
            ranks.gather(None)  # makes the group for small messages
        except RuntimeError as error:
            cause = str(error).partition("\n")[0]
            raise peers.LostContact(
                f"The processes of this job cannot connect by way of {self.host}:{self.port} ({cause}). If the port is "
                f"taken, set MASTER_PORT. Otherwise set {INTERFACE} to the network interface that the nodes share."
            ) from error

    def _receive(self, watch: peers.Watch) -> tuple[Any, str]:
        """Wait for every other process to call. Return this attempt's store, and this node's address among them."""
        store, token = self._store(self.seconds), secrets.token_hex(16)
        missing, addresses = set(range(1, self.world_size)), []
        with self._listener() as listener:
            listener.settimeout(_POLL_SECONDS)
            store.set(_INVITATION, f"{listener.getsockname()[1]} {token}")
            attempts = self._attempts()
            while len(missing) > 0 and next(attempts, False):
                with suppress(OSError, ValueError, TypeError), _closed_on_error(listener.accept()[0]) as connection:
                    given, rank, name = _read(connection)
                    if given != token or rank not in missing:
                        raise ValueError
                    _write(connection, watch.name)
                    addresses.append(_own_address(connection))
                    watch.add(connection, name)
                    missing.remove(rank)
        store.set(_INVITATION, "")
        if missing:
            raise FzError(
                f"{len(missing)} of {self.world_size} processes, first rank {min(missing)}, did not join within "
                f"{self.seconds:,.0f} seconds. See their logs, and that they can reach {self.host}."
            )
        store = dist.PrefixStore(token, store)
        address = min(addresses, key=_is_loopback, default="127.0.0.1")
        store.set(_ADDRESS, address)
        watch.wait_for_all()
        return store, address

    def _call(self, watch: peers.Watch) -> tuple[Any, str]:
        """Call the first process until it answers. Return as `_receive` does."""
        store = None
        for _ in self._attempts():
            with suppress(OSError, ValueError):
                if store is None:  # torch would wait for its server too, but deaf to signals
                    socket.create_connection((self.host, self.port), _CALL_SECONDS).close()
                try:
                    store = store or self._store(max(peers.timeout_seconds(), _CALL_SECONDS))
                    port, token = store.compare_set(_INVITATION, "", "").decode().split()  # `get` would wait
                except dist.DistError:
                    store = None
                    continue
                host = "127.0.0.1" if self.num_nodes == 1 else self.host
                with _closed_on_error(socket.create_connection((host, int(port)), _CALL_SECONDS)) as connection:
                    _write(connection, [token, self.rank, watch.name])
                    name, address = _read(connection, self.seconds), _own_address(connection)
                    watch.add(connection, name)
                break
            time.sleep(_POLL_SECONDS)
        else:
            raise FzError(
                f"The first process of this job did not answer at {self.host}:{self.port} within "
                f"{self.seconds:,.0f} seconds. See its log, and that this node can reach that address."
            )
        watch.wait_for_all()
        store = dist.PrefixStore(token, self._store(self.seconds))
        return store, store.get(_ADDRESS).decode() if _is_loopback(address) else address

    def _attempts(self) -> Iterator[bool]:
        deadline = time.monotonic() + self.seconds
        while time.monotonic() < deadline and (self.parent is None or psutil.pid_exists(self.parent)):
            yield True

    def _store(self, seconds: float) -> Any:
        serves = self.rank == 0 and os.environ.get("TORCHELASTIC_USE_AGENT_STORE") != "True"
        options: dict[str, Any] = {"wait_for_workers": False, "multi_tenant": serves}
        return dist.TCPStore(self.host, self.port, is_master=serves, timeout=timedelta(seconds=seconds), **options)

    def _listener(self) -> socket.socket:
        if self.num_nodes == 1:
            return socket.create_server(("127.0.0.1", 0), backlog=self.world_size)
        both = socket.has_dualstack_ipv6()
        family = socket.AF_INET6 if both else socket.AF_INET
        return socket.create_server(("", 0), family=family, dualstack_ipv6=both, backlog=self.world_size)


@contextmanager
def _closed_on_error(connection: socket.socket) -> Iterator[socket.socket]:
    try:
        yield connection
    except Exception:
        connection.close()
        raise


def _write(connection: socket.socket, value: Any) -> None:
    connection.sendall(json.dumps(value).encode() + b"\n")


def _read(connection: socket.socket, seconds: float = _CALL_SECONDS) -> Any:
    connection.settimeout(seconds)
    with connection.makefile("rb", buffering=0) as file:  # takes no more than its line
        return json.loads(file.readline(_LONGEST_GREETING))


def _own_address(connection: socket.socket) -> str:
    return connection.getsockname()[0].removeprefix("::ffff:")


def _is_loopback(address: str) -> bool:
    return ipaddress.ip_address(address).is_loopback


def _put_gloo_on(address: str) -> None:
    """Unless the user has named an interface, take the one with `address`. Gloo would look up the host's name."""
    interfaces = [
        name
        for name, entries in psutil.net_if_addrs().items()
        if any(entry.address.partition("%")[0] == address for entry in entries)
    ]
    if interfaces and not os.environ.get(INTERFACE):
        os.environ[INTERFACE] = interfaces[0]
