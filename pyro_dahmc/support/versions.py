"""The versions that an output records."""

from importlib.metadata import version

from pyro_dahmc._version import __version__


def versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("torch", "pyro-ppl", "numpy", "numba", "arviz")}
    return {"pyro_dahmc": __version__} | libraries
