"""Several hosts on one Linux machine: network namespaces on a bridge, with real TCP between them."""

from __future__ import annotations

import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from decsp_mpi.errors import InputError
from decsp_mpi.network.launching import mpirun

HEAD = "head"  # the host that holds the bridge and runs mpirun

_NETWORK = "10.77.0"  # It exists only inside the namespaces, which have no route out.
_MOST_HOSTS = 250
_TOOLS = ("ip", "tc", "unshare", "nsenter", "mount", "hostname")
_ONE_FRAME = 1600  # bytes
_QUEUE_BYTES = 1 << 26  # so that a slow link delays packets and never drops them

# Stands in for ssh. Each host's file, beside this one, holds the id of the process that keeps its namespaces.
_AGENT = """#!/bin/sh
holder=$(cat "$(dirname "$0")/$1.pid")
shift
exec nsenter --target "$holder" --net --uts sh -c "$*"
"""


class Sent(NamedTuple):
    """What has left a host's interface, with the Ethernet, IP and TCP headers."""

    bytes: int
    packets: int


class Hosts:
    """Made by `namespace_hosts`. `names` are node01, node02 and so on, and `hostfile` lists them."""

    def __init__(self, folder: Path, holders: dict[str, int], slots: int) -> None:
        self.names = [name for name in holders if name != HEAD]
        self.hostfile = folder / "hostfile"
        self.hostfile.write_text("".join(f"{name} slots={slots}\n" for name in self.names))
        self._holders, self._agent, self._addresses = holders, folder / "agent", folder / "addresses"
        self._agent.write_text(_AGENT)
        self._agent.chmod(0o700)
        lines = ["127.0.0.1 localhost\n"]
        for number, (name, holder) in enumerate(holders.items(), 1):
            (folder / f"{name}.pid").write_text(str(holder))
            lines.append(f"{_NETWORK}.{number} {name}\n")
        self._addresses.write_text("".join(lines))
        self._connect()

    def command_on(self, name: str, *words: str) -> list[str]:
        """The command that runs `words` on that host, where the other hosts' names resolve."""
        with_names = ["unshare", "--mount", "sh", "-c", 'mount --bind "$0" /etc/hosts && exec "$@"']
        return [*self._entering(name), *with_names, str(self._addresses), *words]

    def launcher(self, hostfile: Path | None = None) -> list[str]:
        """Open MPI's mpirun, set up to start ranks on these hosts and to join them by TCP alone."""
        parameters = {
            "plm_rsh_agent": str(self._agent),
            "plm_rsh_no_tree_spawn": "1",
            "pml": "ob1",
            "btl": "self,tcp",
            "btl_tcp_if_include": f"{_NETWORK}.0/24",
            "mpi_yield_when_idle": "1",  # Each host believes that it has the machine's cores to itself.
        }
        words = [mpirun.find_launcher(), "--hostfile", str(hostfile or self.hostfile), "--bind-to", "none"]
        words += [word for name, value in parameters.items() for word in ("--mca", name, value)]
        return self.command_on(HEAD, *words)

    def run_job(
        self, ranks: int, python_arguments: Sequence[str], timeout: float | None, **start_arguments: Any
    ) -> subprocess.CompletedProcess[str]:
        """`mpirun.run_job`, with the ranks on these hosts."""
        return mpirun.run_job(ranks, python_arguments, timeout, launcher=self.launcher(), **start_arguments)

    def sent(self) -> list[Sent]:
        """Each host's running totals, as its kernel counts them."""
        totals = []
        for name in self.names:
            table = Path(f"/proc/{self._holders[name]}/net/dev").read_text()
            columns = table.partition("eth0:")[2].split()
            totals.append(Sent(int(columns[8]), int(columns[9])))
        return totals

    def limit_rate(self, bits_per_second: float | None, burst_bytes: int = _ONE_FRAME) -> None:
        """Limit what each host sends, headers included. None lifts the limit.

        A host that has been idle may send `burst_bytes` at once.
        """
        queue = "pfifo"
        if bits_per_second is not None:
            if not 8 <= bits_per_second < 1e13:
                raise InputError(f"a link's rate must be from 8 to 1e13 bits a second, not {bits_per_second}")
            queue = f"tbf rate {bits_per_second:.0f}bit burst {max(burst_bytes, _ONE_FRAME):d}"
        for name in self.names:
            self._configure(name, "tc", [f"qdisc replace dev eth0 root {queue} limit {_QUEUE_BYTES}"])

    def _connect(self) -> None:
        head = ["link add eth0 type bridge"]
        for name in self.names:
            head.append(f"link add {name} type veth peer name eth0 netns {self._holders[name]}")
            head.append(f"link set {name} addrgenmode none master eth0 up")
        self._configure(HEAD, "ip", head)
        for number, name in enumerate(self._holders, 1):
            # Without an IPv6 address an idle interface is silent.
            own = ["link set eth0 addrgenmode none", f"address add {_NETWORK}.{number}/24 dev eth0"]
            self._configure(name, "ip", [*own, "link set eth0 up", "link set lo up"])

    def _configure(self, name: str, tool: str, lines: list[str]) -> None:
        command = [*self._entering(name), find_tool(tool), "-batch", "-"]
        done = subprocess.run(command, input="\n".join(lines), capture_output=True, text=True)
        if done.returncode:
            raise InputError(f"this kernel cannot set up the hosts' network. {tool}: {done.stderr.strip()}")

    def _entering(self, name: str) -> list[str]:
        return ["nsenter", "--target", str(self._holders[name]), "--net", "--uts"]


@contextmanager
def namespace_hosts(count: int, *, slots: int = 1, bits_per_second: float | None = None) -> Iterator[Hosts]:
    """`count` hosts for `slots` ranks each. The machine's own network is never touched."""
    if not 1 <= count <= _MOST_HOSTS:
        raise InputError(f"the number of hosts must be from 1 to {_MOST_HOSTS}, not {count}")
    if os.geteuid() != 0:
        raise InputError("network namespaces need root. Run this as root")
    for tool in _TOOLS:
        find_tool(tool)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="decsp-hosts-")))
        names = [HEAD, *(f"node{number:02}" for number in range(1, count + 1))]
        hosts = Hosts(folder, {name: stack.enter_context(_namespace_holder(name)) for name in names}, slots)
        if bits_per_second is not None:
            hosts.limit_rate(bits_per_second)
        yield hosts


@contextmanager
def _namespace_holder(name: str) -> Iterator[int]:
    """A process in new namespaces. It waits on a pipe, so they vanish with us even if we are killed."""
    command = ["unshare", "--net", "--uts", "sh", "-c", 'hostname "$0" && echo ready && exec cat', name]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.STDOUT, text=True) as holder:
        assert holder.stdout is not None
        if (answer := holder.stdout.readline().strip()) != "ready":
            raise InputError(f"cannot make a network namespace ({answer}). A container needs --privileged")
        yield holder.pid


def find_tool(name: str) -> str:
    """Its path. Even root may have no sbin on the PATH."""
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin:/sbin")
    if path is None:
        raise InputError(f"network namespaces need `{name}`. Install iproute2 and util-linux")
    return path
