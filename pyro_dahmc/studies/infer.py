"""The main job: infer Bi, and write the report."""

from pyro_dahmc.analysis.answers import verdict
from pyro_dahmc.main_job import analyse
from pyro_dahmc.report.numbers import headline, number, with_interval
from pyro_dahmc.studies.console import say
from pyro_dahmc.studies.job import Job


def run(job: Job) -> None:
    print(f"Writing to {job.folder}", flush=True)
    summary = analyse(job.settings, job.folder).summary
    if summary["h_effective"]:
        for label, figures, unit in headline(summary):
            print(f"{label}: {with_interval(figures, unit.replace('²', '2'))}")
        print(verdict(summary))
    say("Note", summary["notes"])
    for label, average, unit in ("Bi", summary["biot_mean"], ""), ("h", summary["h_mean"], " W/(m2 K)"):
        if average:
            print(f"Mean {label}: {number(average['mean'])} +- {number(average['sd'], 2)}{unit}")
    acceptance, residuals = summary["acceptance"], summary["residuals"]
    print(f"Fit: residual sd {number(residuals['sd'])}, lag-1 autocorrelation {number(residuals['lag1'], 2)}")
    print(
        f"Chains: R-hat {number(summary['r_hat_max'], 4)}, smallest ESS {number(summary['ess']['min'])}, acceptance "
        f"{number(acceptance['first'])} then {number(acceptance['second'])}, {summary['exact_solves']:,} exact solves"
    )
    say("Warning", summary["warnings"])
    passed = "" if summary["warnings"] or summary["h_effective"] else "Every check passed. "
    print(f"{passed}Report: {job.folder / 'report.html'}")
