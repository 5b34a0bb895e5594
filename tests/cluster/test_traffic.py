"""The result's byte counts against Open MPI's own monitor."""

import json
import subprocess
from collections import Counter

import pytest

from decsp_mpi.network.launching.mpirun import find_launcher, run_job
from tests.commands import ENVIRONMENT

pytestmark = pytest.mark.launches

# The monitor counts from MPI's start to its end, so the script also notes what went by the control channel.
SCRIPT = """
import json, sys
import decsp_mpi
from decsp_mpi.network.launching.mpi_init import launched
from decsp_mpi.network.messages.collectives import World
from decsp_mpi.network.messages.tree_link import TreeLink

control, send, send_on_tree = [], World.send_array, TreeLink.send_array
def noting(self, array, to):
    control.append([self.rank, to, array.nbytes])
    send(self, array, to)
def noting_first_sum(self, array, to):
    control.extend([] if self.in_rounds else [[launched()[1], to, array.nbytes]])
    send_on_tree(self, array, to)
World.send_array, TreeLink.send_array = noting, noting_first_sum
settings = json.loads(sys.argv[1])
size = settings.pop("private", 0)
data = decsp_mpi.load_data("synthetic:9x2" if size else "synthetic:400x122")
if size:
    from mpi4py.MPI import COMM_WORLD
    from tests.private.problems import market
    problem = market(COMM_WORLD, demand=size, plants=size)[0]
else:
    problem = decsp_mpi.RobustLogistic(data, lam=float(sys.argv[2]))
result = decsp_mpi.solve(problem, **settings)
with open(f"rank{launched()[1]}.json", "w") as file:
    traffic = {name: values.tolist() for name, values in result.traffic.items()}
    traces = (result.config["nodes"] - 1) * sum(column.nbytes for column in result.trace.values())
    json.dump({"control": control, "traffic": traffic, "total": result.summary["total_bytes"] + traces}, file)
"""


def monitored(folder, ranks, lam=10, **settings):
    """Counts by (source, destination, unit): Open MPI's, the result's, and those of the control channel."""
    if (
        "Open MPI"
        not in subprocess.run([find_launcher(), "--version"], capture_output=True, text=True).stdout
    ):
        pytest.skip("only Open MPI has the traffic monitor")
    folder.mkdir()
    monitor = {"": "ob1,monitoring", "_monitoring_enable": "2", "_monitoring_enable_output": "3"}
    monitor["_monitoring_filename"] = str(folder / "p")
    flags = [word for name, value in monitor.items() for word in ("--mca", f"pml{name}", value)]
    job = run_job(
        ranks,
        ["-c", SCRIPT, json.dumps(settings), str(lam)],
        120,
        launcher_arguments=flags,
        environment=ENVIRONMENT,
        cwd=folder,
    )
    assert job.returncode == 0, job.stderr

    seen, claimed, control = Counter(), Counter(), Counter()
    for rank in range(ranks):
        for fields in map(str.split, (folder / f"p.{rank}.prof").read_text().splitlines()):
            if fields and fields[0] in "EI":
                seen.update({(fields[0], rank, int(fields[2]), "bytes"): int(fields[3])})
                seen.update({(fields[0], rank, int(fields[2]), "messages"): int(fields[5])})
        for source, destination, size in json.loads((folder / f"rank{rank}.json").read_text())["control"]:
            control.update(
                {("E", source, destination, "bytes"): size, ("E", source, destination, "messages"): 1}
            )
        control["E", rank, (rank + 1) % ranks, "messages"] += 1  # The empty one that announces `solve`.
    traffic = json.loads((folder / "rank0.json").read_text())["traffic"]
    for edge, pair in enumerate(zip(traffic["src"], traffic["dst"], strict=True)):
        claimed.update({("E", *pair, unit): traffic[unit][edge] for unit in ("bytes", "messages")})
    return seen, claimed, control


@pytest.mark.parametrize(("method", "edges"), [("cdpsvrg", 6 * 3), ("tree-qn", 2 * 5)])
def test_traffic_is_what_open_mpi_sent_on_each_edge(tmp_path, method, edges):
    seen, claimed, control = monitored(tmp_path / "run", 6, method=method, coding="entropy")
    assert len(+claimed) == 2 * edges
    assert {key: count for key, count in (seen - control).items() if key[0] == "E"} == +claimed


@pytest.mark.parametrize(("method", "failures"), [("cdpsvrg", 0), ("cdpsvrg", 0.5), ("tree-qn", 0.5)])
def test_the_total_is_what_open_mpi_sent_and_it_keeps_to_the_graph(tmp_path, method, failures):
    """The difference of two runs leaves out the dealing of the rows, and of the result but its trace."""
    settings = {"lam": 1e-3, "topology": "ring", "tol": 0, "monitor_every": 5, "link_failures": failures}
    (short, _, _), (long, claimed, _) = (
        monitored(tmp_path / str(n), 6, method=method, rounds=n, **settings) for n in (1, 150)
    )
    totals = [json.loads((tmp_path / name / "rank0.json").read_text())["total"] for name in ("1", "150")]
    extra = {key: count for key, count in (long - short).items() if key[3] == "bytes"}
    assert sum(extra.values()) == pytest.approx(totals[1] - totals[0], rel=0.02)
    assert sum(count for key, count in extra.items() if key not in claimed) < 0.01 * sum(extra.values())


def test_only_neighbours_talk_during_unmonitored_rounds(tmp_path):
    (short, _, _), (long, claimed, _) = (
        monitored(tmp_path / str(rounds), 9, monitor_every=0, tol=0, rounds=rounds) for rounds in (300, 900)
    )
    extra = long - short
    assert {key for key in extra if key[3] == "messages"} == {key for key in claimed if key[3] == "messages"}
    for (kind, source, destination, unit), total in claimed.items():
        if unit == "messages":
            assert (total, extra[kind, source, destination, unit]) == (900, 600)
            assert claimed[kind, source, destination, "bytes"] <= 170 * total


@pytest.mark.parametrize("settings", [{"method": "tree-qn"}, {"method": "cdpsvrg", "step": 1e-4}], ids=str)
def test_ten_times_the_private_variables_send_the_same_bytes(tmp_path, settings):
    """All that Open MPI has seen of the large run would not hold one rank's variables at a byte each."""
    (few, few_claimed, _), (many, claimed, control) = (
        monitored(tmp_path / str(size), 3, private=size, bits=8, rounds=10, tol=0, **settings)
        for size in (5000, 50_000)
    )
    assert {key: count for key, count in (many - control).items() if key[0] == "E"} == +claimed
    assert dict(claimed) == pytest.approx(
        dict(few_claimed), abs=6
    )  # A price that has not changed is not sent.
    totals = [sum(count for key, count in seen.items() if key[3] == "bytes") for seen in (few, many)]
    assert totals[1] == pytest.approx(totals[0], rel=0.02) and totals[1] < 50_000
