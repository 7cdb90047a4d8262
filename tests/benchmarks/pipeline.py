"""The whole default run, figures included, against Aer's time for the simulation alone."""

from cases import INSTANCES, SHOTS, study
from engines import peer
from peers import aer_settings
from runs import finished_run, usage
from tabulate import tabulate

from cv4q.study.methods import METHODS


def main():
    aer = sum(peer(aer_settings, study(qubits), INSTANCES, SHOTS)[0] for qubits in (4, 10))
    rows = []
    without = {"methods": [name for name in METHODS if name != "surrogate"]}
    for name, config in (("default", {}), ("without the surrogate", without)) * 2:
        with finished_run(config) as (results, cpu, wall):
            largest = max(usage(log)[2] for log in results.rglob("*.log"))
            rows.append((name, f"{wall:.0f}", f"{cpu:.0f}", f"1/{aer / cpu:.0f}", f"{largest:.0f}"))
    print(tabulate(rows, ["run", "wall s", "CPU s", f"of Aer's {aer:.0f} s", "largest job, MB"], "github"))
