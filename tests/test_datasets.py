import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from retire.datasets import applications, fetch_jtpa, make_sparse_regression
from retire.datasets.download import RemoteFile

CONTENT = b"recid,bdate,training,sex,earnings\n1,x,0,1,500\n"


@pytest.fixture
def served(tmp_path, monkeypatch):
    """Points fetch_jtpa at a server on loopback and at an empty folder. Returns the file served."""
    pytest.importorskip("pooch")
    source = tmp_path / "jtpa.csv"
    source.write_bytes(CONTENT)
    with HTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)
    ) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/jtpa.csv"
        remote = RemoteFile("jtpa.csv", url, hashlib.sha256(CONTENT).hexdigest())
        monkeypatch.setattr(applications, "JTPA", remote)
        monkeypatch.setenv("RETIRE_DATA_DIR", str(tmp_path / "data"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield source
        server.shutdown()


@pytest.mark.parametrize("use_cache", [False, True])
def test_a_download_is_kept(served, monkeypatch, tmp_path, use_cache):
    if use_cache:
        monkeypatch.delenv("RETIRE_DATA_DIR")
        monkeypatch.setattr("pooch.os_cache", lambda name: tmp_path / "cache")
    assert fetch_jtpa().to_dict("records") == [{"enrolled": 0, "male": 1, "earnings": 500}]
    served.unlink()
    assert (tmp_path / ("cache" if use_cache else "data") / "jtpa.csv").exists()
    assert len(fetch_jtpa()) == 1


@pytest.mark.parametrize("content", [None, b"something else"])
def test_a_failed_download_says_which_file_to_put_where(served, tmp_path, content):
    served.write_bytes(content) if content else served.unlink()
    with pytest.raises(OSError, match="Get http://127.0.0.1") as error:
        fetch_jtpa()
    assert f"save it as {tmp_path / 'data' / 'jtpa.csv'}" in str(error.value)
    assert not any((tmp_path / "data").iterdir())


def test_an_altered_copy_is_refused_and_left_alone(served, tmp_path):
    copy = tmp_path / "data" / "jtpa.csv"
    copy.parent.mkdir()
    copy.write_bytes(CONTENT.replace(b"\n", b"\r\n"))
    with pytest.raises(ValueError, match="SHA-256"):
        fetch_jtpa()
    assert b"\r" in copy.read_bytes()


@pytest.mark.parametrize("noise", ["normal", "t"])
def test_the_simulation_models(noise):
    def errors(model):
        exog, endog, params = make_sparse_regression(200_000, 22, model, noise, 0.8, random_state=0)
        return exog, params, endog - exog @ params

    exog, params, plain = errors("homoscedastic")
    assert list(params[[0, 1, 2, 3, 9, 11, 19, 20, 21]]) == [2, 1.8, 0, 1.6, 1, -1, -1.8, 0, 0]
    assert_allclose(np.cov(exog[:, 1:4].T)[0], [1, 0.5, 0.25], atol=0.01)
    law = stats.norm(scale=np.sqrt(2)) if noise == "normal" else stats.t(2.1)
    assert stats.kstest(plain, law.cdf).pvalue > 0.01
    scale = 0.5 * abs(exog[:, -1]) + 0.5
    assert_allclose(errors("quantile")[2], scale * (plain - law.ppf(0.8)), atol=1e-9)
    level = np.mean(plain - errors("expectile")[2] / scale)
    above, below = (
        law.expect(lambda x: x - level, lb=level),
        law.expect(lambda x: level - x, ub=level),
    )
    assert 0.8 * above == pytest.approx(0.2 * below, 1e-6)
