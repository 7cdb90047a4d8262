"""The whole default run and the wide one, figures included."""

from cases import ROOT
from runs import finished_run, usage
from tabulate import tabulate

from cv4q.study.setup.config_file import read_yaml


def main():
    rows = []
    wide = read_yaml(ROOT / "config/utility.yaml")
    for name, config in (("default", {}), ("utility.yaml", wide)) * 2:
        with finished_run(config) as (results, cpu, wall):
            largest = max(usage(log)[2] for log in results.rglob("*.log"))
            rows.append((name, f"{wall:.0f}", f"{cpu:.0f}", f"{largest:.0f}"))
    print(tabulate(rows, ["run", "wall s", "CPU s", "largest job, MB"], "github"))
