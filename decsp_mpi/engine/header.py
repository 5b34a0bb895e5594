"""The lines that open a run: its problem, graph and steps, in the paper's terms."""

from __future__ import annotations

from typing import Any

from decsp_mpi.control.pace import Pace
from decsp_mpi.engine.wording import number, table


def header(config: dict[str, Any]) -> str:
    setup, problem, nodes = config["setup"], dict(config["problem"]), config["nodes"]
    rows = {"problem": f"{problem.pop('name')}: {_listed(problem)}"}
    if data := config.get("data"):
        rows["data"] = (
            f"{data['source']}: {data['rows']:,} rows, {data['features']:,} features, "
            f"{data['positives'] / data['rows']:.1%} positive"
        )
    graph = setup["graph"]
    rows["graph"] = graph["name"] + (f", spectral gap {graph['l2']:.3g}" if nodes > 1 else "")
    rows["messages"] = setup["codec"]["label"]
    rows |= _step_rows(config)
    if pace := setup.get("pace"):
        rows["pace"] = Pace(float(pace["rounds_a_digit"]), pace["slows"]).words(config["tol"])
    rows["stop"] = (
        f"at a residual of {config['tol']:g}, or " if config["tol"] else ""
    ) + f"after {config['rounds']:,} rounds"
    if config["monitor_every"] == 0 and not config["checkpoint_every"]:
        rows["stop"] = f"after {config['rounds']:,} rounds; no monitoring, and no checkpoint on the way"
    rows["kernels"] = f"{config['kernels']}, on {setup['mpi']}"
    return table(f"{config['method']} on {nodes} node{'s' * (nodes > 1)}", rows)


def _step_rows(config: dict[str, Any]) -> dict[str, str]:
    """Under `auto` these are the first steps, and a note tells of each later metric."""
    setup = config["setup"]
    rest, rows = dict(setup["steps"]), {}
    s, gamma, alpha, metrics, taus = (
        {part: rest.pop(f"{name}_{part}") for part in "xy" if f"{name}_{part}" in rest}
        for name in ("s", "gamma", "alpha", "metric", "momentum")
    )
    named = {"step size s": s, "gamma": gamma, "alpha": alpha}
    steps = [f"{name} {_by_part(values)}" for name, values in named.items() if values]
    if gamma:  # of the paper's round
        rows["gradient"] = _oracle(config, rest.pop("ref_prob", None), rest.pop("whole_passes", False))
        rest.pop("stage", None)
        if stage_rounds := rest.pop("stage_rounds", None):
            steps.append(f"s shrinks in stages, first after {stage_rounds:,} rounds")
    additions = _additions(rest.pop("local_steps", 1), metrics, taus, rest.pop("optimistic", False))
    rule = "by hand" if config["step"] is not None else setup.get("rule", config["steps"])
    rows["steps"] = f"{rule}: {', '.join(filter(None, [*steps, _listed(rest)]))}"
    return rows | ({"additions": ", ".join(additions)} if additions else {})


def _additions(
    local_steps: int, metrics: dict[str, str], taus: dict[str, float], optimistic: bool
) -> list[str]:
    """What the paper's round does not have."""
    found = [f"{local_steps} local steps a round"] if local_steps > 1 else []
    found += [
        f"a {kind} metric (preconditioner) in {part}" for part, kind in metrics.items() if kind != "none"
    ]
    if any(tau < 1 for tau in taus.values()):
        found.append(f"momentum {_by_part({part: 1 - tau for part, tau in taus.items()})}")
    return [*found, "optimistic steps"] if optimistic else found


def _oracle(config: dict[str, Any], ref_prob: float | None, whole_passes: bool) -> str:
    """Files of format 2 may tell of `whole_passes`."""
    if whole_passes or config["parameters"].get("full_gradients") or ref_prob == 1:
        return "exact, from all of a node's batches"
    if ref_prob is None:
        return "stochastic, from one batch"
    svrg = f"SVRG, with a new reference point at probability {number(ref_prob)}"
    return f"stochastic at first, and then {svrg}" if config["method"] == "cdpssg" else svrg


def _by_part(values: dict[str, float]) -> str:
    texts = {part: number(value) for part, value in values.items()}
    if len(set(texts.values())) == 1:
        return next(iter(texts.values()))
    return " and ".join(f"{text} in {part}" for part, text in texts.items())


def _listed(values: dict[str, Any]) -> str:
    shown = {
        name: value for name, value in values.items() if value is not False and (name, value) != ("l1", 0)
    }
    return ", ".join(name if value is True else f"{name} {number(value)}" for name, value in shown.items())
