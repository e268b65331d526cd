"""One module for each study. Each has a function ``run(job)``, and a config of its name in ``conf/study``."""

_OF_THE_PAPER = "accuracy", "calibration", "coverage", "experiment", "figures", "table1", "warm_start"
#: The module of each choice of ``study=``.
STUDIES = {
    **{name: name for name in ("infer", "calibrate", "inspect", "report", "gather")},
    **{name: f"paper.{name}" for name in _OF_THE_PAPER},
    "calibration_rig": "paper.calibration",
    "benchmark": "benchmark.parts",
    "suite": "benchmark.suite",
}
