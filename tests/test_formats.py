"""Files that each released format version wrote. They must open for ever: add to them, and never regenerate them."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr
from support import DATA

from pyro_dahmc import InputError, infer_biot, load_result, load_surrogate, write_report
from pyro_dahmc.biot.settings import SURROGATES
from pyro_dahmc.infer import archive
from pyro_dahmc.infer.forward import predict
from pyro_dahmc.io.configuration import make_settings
from pyro_dahmc.studies import stages

V1 = DATA / "formats" / "1"
EXPECTED = json.loads((V1 / "expected.json").read_text())


def test_a_result(tmp_path):
    result = load_result(V1 / "result")
    assert result.summary == json.loads((V1 / "result" / "summary.json").read_text())
    assert result.h(900, 0.05).mean() == pytest.approx(EXPECTED["h"])
    assert "W/(m² K)" in write_report(result, tmp_path).read_text()


@pytest.mark.parametrize("name", SURROGATES)
def test_a_surrogate(name):
    solver = stages.case_of(
        make_settings(EXPECTED["settings"] | {"data.path": DATA / "disc" / "temperatures.csv"})
    ).solver
    surrogate = load_surrogate(V1 / f"{name}.safetensors", solver)
    np.testing.assert_allclose(predict(surrogate, np.array([[40.0, 3, -2]]))[0, :5], EXPECTED[name], atol=1e-5)


def test_a_checkpoint(tmp_path):
    shutil.copytree(V1 / "checkpoint", tmp_path / "checkpoint")
    result = infer_biot(DATA / "disc" / "temperatures.csv", output_dir=tmp_path, resume=True, **EXPECTED["settings"])
    sigma = result.groups["posterior"].sigma.to_numpy()
    assert sigma.shape == (2, 16)
    np.testing.assert_allclose(sigma[:, :9], EXPECTED["saved_sigma"])


def test_newer_versions_ask_for_an_upgrade(tmp_path, monkeypatch):
    xr.Dataset(attrs={"format_version": 99}).to_netcdf(tmp_path / "posterior.nc", engine="h5netcdf")
    with monkeypatch.context() as patch:
        patch.setattr(archive, "FORMAT_VERSION", 99)
        archive.write_archive(tmp_path / "later", "surrogate", {})
    for read in (lambda: load_result(tmp_path)), (lambda: load_surrogate(tmp_path / "later", None)):
        with pytest.raises(InputError, match="version 99: upgrade"):
            read()
