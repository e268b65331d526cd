from numba.core import caching

from pyro_dahmc.support.compiling import compiled


def test_compiling_without_a_place_for_the_cache(monkeypatch):
    """As in a read-only installation, for a user without a home."""
    monkeypatch.setattr(caching.CacheImpl, "_locator_classes", [])
    assert compiled()(lambda x: 2 * x)(3) == 6
