import os
from pathlib import Path

import direct
import numpy as np
import pytest

SHARED = Path(os.environ.get("COUNTSHRINK_SHARED", Path(__file__).resolve().parents[2] / "shared"))


@pytest.fixture(scope="session")
def shared():
    """Public data that we may not bundle, in data/, with exact posteriors in reference/."""
    if not (SHARED / "data").is_dir():
        if "COUNTSHRINK_SHARED" in os.environ:
            pytest.fail(f"COUNTSHRINK_SHARED names {SHARED}, which has no folder data")
        pytest.skip("needs public data that are not bundled: set COUNTSHRINK_SHARED")
    return SHARED


@pytest.fixture(scope="session")
def simulated(tmp_path_factory):
    """Like ``shared``, with one simulated table and its posteriors by direct quadrature."""
    folder = tmp_path_factory.mktemp("simulated")
    direct.write_reference(folder)
    return folder


@pytest.fixture
def folder(request, name):
    """The folder that has the data set ``name``."""
    return request.getfixturevalue("simulated" if name == "simulated" else "shared")


@pytest.fixture
def interpreted():
    """Run PyTensor without a compiler, where that is quicker than waiting for one."""
    import pytensor

    with pytensor.config.change_flags(mode="FAST_COMPILE"), np.errstate(all="ignore"):
        yield
