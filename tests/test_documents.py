"""The notebooks, the examples and every Python block of the manual run as written."""

import re
import runpy
import shutil

import nbclient
import nbformat
import numpy as np
import pytest
from helpers import DATA, ROOT, SHARED, TINY, needs_shared

import pyro_dahmc
from pyro_dahmc import main_job
from pyro_dahmc.analysis.configuration import make_settings, preset
from pyro_dahmc.kernels.export import chain_records, effective_sizes

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, monkeypatch):
    monkeypatch.setenv("PYRO_DAHMC_QUICK", "1")
    executed = nbclient.execute(nbformat.read(path, as_version=4), timeout=600)
    assert any("image/png" in output.get("data", {}) for cell in executed.cells for output in cell.get("outputs", []))


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.stem)
def test_python_blocks(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(main_job, "make_settings", lambda options, earlier: make_settings(options | TINY, earlier))
    shutil.copy(DATA / "rod.csv", "log.csv")
    (tmp_path / "rig.yaml").write_text(blocks(ROOT / "docs" / "heat-transfer.md", "yaml")[0])
    namespace = {}
    for block in blocks(page, "python"):
        exec(block, namespace)
    assert "result" in namespace or namespace["mcmc"].get_samples()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_and_overrides_exist(page):
    text = page.read_text("utf-8")
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    known = set(preset("settings")).union(
        *(preset(f"study/{path.stem}") for path in (ROOT / "conf" / "study").iterdir())
    )
    sections = "data|body|problem|prior|noise|sensors|surrogate|sampler|mcmc|solver|study"
    assert set(re.findall(rf"(?<![\w.])((?:{sections})\.\w+)=", text)) <= known


def test_every_setting_and_public_name_is_documented():
    assert not [key for key in preset("settings") if f"`{key}`" not in (ROOT / "docs" / "configuration.md").read_text()]
    assert not [name for name in pyro_dahmc.__all__ if f"`{name}" not in (ROOT / "docs" / "api.md").read_text()]


@needs_shared
@pytest.mark.slow
def test_lynx_hare_matches_stan():
    mcmc = runpy.run_path(ROOT / "examples" / "lynx_hare.py")["run"](SHARED / "lynx_hare.json")
    sites = mcmc.get_samples(group_by_chain=True)
    draws = np.dstack([sites[name] for name in ("rates", "start", "sigma")])
    mean = np.array([0.54686, 0.027747, 0.80010, 0.024086, 34.035, 5.9359, 0.24806, 0.25102])
    sd = np.array([0.06305, 0.004155, 0.08937, 0.003528, 2.917, 0.5306, 0.04326, 0.04359])
    assert np.abs((draws.mean((0, 1)) - mean) / sd).max() < 0.15
    assert np.abs(draws.std((0, 1)) / sd - 1).max() < 0.10
    assert effective_sizes(draws).min() / chain_records(mcmc)["exact_solve"].sum() >= 0.5


@pytest.mark.slow
def test_darcy_beats_the_random_walk_a_hundredfold():
    assert runpy.run_path(ROOT / "examples" / "darcy.py")["compare"]()["ratio"] >= 100
