"""Four hosts, with TCP between them."""

import os
import socket
import subprocess

import numpy as np
import pytest

from decsp_mpi import InputError, load_result
from decsp_mpi.bench.namespaces import find_tool, namespace_hosts
from decsp_mpi.network.launching.mpirun import run_job
from tests.cluster.support import assert_same_run, descendants, hosts_or_skip
from tests.commands import ENVIRONMENT, ROOT, decsp

pytestmark = [pytest.mark.cluster, pytest.mark.launches]

RUN = ["run", "cdpsvrg", "--data", "synthetic:400x500", "--tol", "0", "--monitor-every", "0"]
PACKET_HEADERS = 14 + 20 + 32  # Ethernet, IPv4, and TCP with time stamps
MOST_MPI_HEADER = 32  # bytes a message
# No packet is lost here, but TCP would send again those that come late, or out of order from another core.
# Each namespace has its own settings.
STOP_RESENDING = (
    "cd /proc/sys/net/ipv4 && echo 0 > tcp_early_retrans && echo 0 > tcp_sack && echo 300 > tcp_reordering"
)


def test_the_answer_is_that_of_one_host_and_the_interfaces_saw_its_traffic(tmp_path):
    def run_on(hosts, rounds):
        """The result, and for each host its payload, its messages, and its bytes within the packets."""
        out, before = tmp_path / f"{rounds}.h5", np.array(hosts.sent())
        launcher = [*hosts.launcher(ROOT / "hostfiles" / "openmpi.txt"), "--map-by", "node"]
        words = ["-m", "decsp_mpi", *RUN, "--rounds", str(rounds), "--out", str(out)]
        job = run_job(4, words, 180, launcher=launcher, environment=ENVIRONMENT)
        assert job.returncode == 0, job.stderr
        on_the_wire, packets = (hosts.sent() - before).T
        result = load_result(out)
        sent = [np.bincount(result.traffic["src"], result.traffic[name]) for name in ("bytes", "messages")]
        return result, np.array([*sent, on_the_wire - PACKET_HEADERS * packets])

    with hosts_or_skip(4) as hosts:
        for name in hosts.names:
            subprocess.run(hosts.command_on(name, "sh", "-c", STOP_RESENDING), check=True)
        (_, short), (result, long) = run_on(hosts, 100), run_on(hosts, 2100)
    payload, messages, within_packets = long - short  # The set-up and the saving cancel.
    header = (within_packets - payload) / messages
    print(f"a message has {payload / messages} bytes of payload and {header} of MPI header")
    assert (messages == 2 * 2000).all()
    assert (header >= 0).all() and (header <= MOST_MPI_HEADER).all()

    assert decsp(*RUN, "--rounds", 2100, "--out", tmp_path / "one.h5", ranks=4).returncode == 0
    assert_same_run(result, load_result(tmp_path / "one.h5"))


def test_the_rate_can_change_and_the_hosts_leave_nothing_behind():
    def queue():
        return subprocess.check_output(
            hosts.command_on("node02", find_tool("tc"), "qdisc", "show", "dev", "eth0"), text=True
        )

    before = socket.if_nameindex(), descendants(os.getpid())
    with hosts_or_skip(2, bits_per_second=1e6) as hosts:
        assert "rate 1Mbit" in queue()
        hosts.limit_rate(5e7)
        assert "rate 50Mbit" in queue()
        hosts.limit_rate(None)
        assert "rate" not in queue()
        assert socket.if_nameindex() == before[0]
    assert descendants(os.getpid()) == before[1] and not hosts.hostfile.exists()


@pytest.mark.parametrize(("user", "message"), [(1000, "need root"), (0, "Install iproute2")])
def test_a_missing_privilege_or_tool_is_named(monkeypatch, user, message):
    monkeypatch.setattr("os.geteuid", lambda: user)
    monkeypatch.setattr("shutil.which", lambda *_, **__: None)
    with pytest.raises(InputError, match=message), namespace_hosts(2):
        pass
