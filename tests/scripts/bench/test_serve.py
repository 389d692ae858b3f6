"""`odesim serve`, with its clients and its live view. Every server here is on loopback."""

import json
import re
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from http.client import HTTPConnection
from pathlib import Path

import numpy as np
import pytest

from odesim import InputError, hardware, load_model
from odesim.control import Discrimination
from odesim.hardware import Client, RigError, VirtualCell
from odesim.scripts.store.run_folder import RunFolder
from odesim.scripts.web.server import check_address

TOKEN = "a-token-for-the-tests"
# The 4-state opsin (Pagnier et al., Eq. A1 and Table II) in pA, solved here by Octave itself.
OCTAVE_RIG = """
try, stranger = OdesimClient(url, 'wrong'); stranger.ask(); catch e, disp(e.message), end
client = OdesimClient(url);
randn('state', 1); rest = [];
s = client.ask();
try, client.tell([1 2 3]); catch e, disp(e.message), end
while ~isempty(s)
  x = [1; 0; 0; 0]; y = zeros(size(s.input)); held = NaN;
  for n = 1:numel(y)
    y(n) = -270 * x(2) - 235 * x(3);
    if s.input(n) ~= held
      u = s.input(n); held = u;
      Q = [0 0.13 0 0.014; 0.25*u 0 0.134*u 0; 0 0.116*u 0 0.005*u; 0 0 0.089 0];
      P = expm((Q - diag(sum(Q))) * s.dt_ms);
    end
    x = P * x;
  end
  sweeps = [zeros(1, 200) y] - 30 + 4 * randn(s.repeats, 200 + numel(y));
  client.tell(sweeps, 'unit', 'pA', 'pre_samples', 200, 'rest_ms', rest);
  rest = 3500;
  s = client.ask();
end
printf('%s, %s\\n', client.verdict.outcome, client.verdict.winner);
"""


@pytest.fixture
def cell():
    return VirtualCell(load_model("opsin4"), noise=0.002)


def send(url, route, body=None, **headers):
    connection = HTTPConnection(url.removeprefix("http://"), timeout=30)
    content = json.dumps(body) if isinstance(body, dict) else body
    headers = {"Authorization": f"Bearer {TOKEN}"} | {
        k.replace("_", "-"): headers[k] for k in headers
    }
    connection.request("GET" if body is None else "POST", route, content, headers)
    response = connection.getresponse()
    answer = response.status, json.load(response)
    connection.close()
    return answer


@pytest.mark.needs("octave")
def test_the_octave_client_reaches_the_true_model(served, tmp_path, read_result, monkeypatch):
    monkeypatch.setenv("ODESIM_TOKEN", TOKEN)
    with served(token=TOKEN) as (url, status):
        path = Path(hardware.__file__).parent / "matlab"
        command = ["octave-cli", "--norc", "--path", path, "--eval", f"url = '{url}';{OCTAVE_RIG}"]
        printed = subprocess.run(command, capture_output=True, text=True, timeout=300)
        assert "conclusive, opsin4" in printed.stdout, printed
        assert "token is missing or wrong" in printed.stdout and "has 3 samples" in printed.stdout
        assert status.result(timeout=60) == 0
    result = read_result(tmp_path / "run")
    assert (result["winner"], result["unit"]) == ("opsin4", "pA")
    assert result["rounds"][0]["health"]["holding"] == pytest.approx(-30, abs=1)
    recordings = map(RunFolder(tmp_path / "run").read_recording, (1, 2))
    assert [(one.rest_ms, one.gap_ms) for one in recordings] == [(2000, 2000), (3500, 2000)]
    files = [path for path in (tmp_path / "run").rglob("*") if path.is_file()]
    assert not any(TOKEN.encode() in path.read_bytes() for path in files)


def test_each_bad_request_is_refused_and_the_run_goes_on(served, cell, tmp_path, read_result):
    with served("max_mb=0.5", "timeout_s=1", "max_rounds=2", token=TOKEN) as (url, status):
        client = Client(url, TOKEN)
        sweeps = cell.record(client.ask()).repeats
        good = {"round": 1, "output": sweeps.tolist(), "unit": "nA"}
        row = good["output"][0]
        for code, says, body, headers in [
            (401, "token", good, {"Authorization": ""}),
            (401, "token", good, {"Authorization": "Bearer wröng"}),
            (403, "another site", good, {"Origin": "null"}),
            (400, "not JSON", json.dumps(good)[:5000], {}),
            (408, "not whole", json.dumps(good)[:5000], {"Content_Length": "9000"}),
            (413, "max_mb", b"{", {"Content_Length": "600000"}),
            (413, "max_mb", iter([b" " * 500_001]), {}),
            (400, "not JSON", b"\xff\xfe\x00", {}),
            (400, "not JSON", "[" * 100_000, {}),
            (400, "no JSON object", "[1]", {}),
            (400, 'mean "output"', {"round": 1, "outptu": row}, {}),
            (400, "round is", {"output": row}, {}),
            (400, "round is", good | {"round": True}, {}),
            (400, "too large", good | {"round": 10**400}, {}),
            (400, "missing", {"round": 1}, {}),
            (400, "ragged", good | {"output": [row, row[1:]]}, {}),
            (400, "399 samples", good | {"output": row[1:]}, {}),
            (400, "5 samples", good | {"output": sweeps.T.tolist()}, {}),
            *((400, "finite", good | {"output": [x, *row[1:]]}, {}) for x in (np.nan, None, "1")),
            (400, "dt_ms", good | {"dt_ms": 0.0005}, {}),
            *((400, "rest_ms", good | {"rest_ms": x}, {}) for x in (-1, "2", np.inf, True, 2e12)),
            (400, "unit", good | {"unit": ["nA"]}, {}),
            (400, "input", good | {"input": [0, 1]}, {}),
            (409, "round 1 is next", good | {"round": 2}, {}),
        ]:
            answer = send(url, "/v1/tell", body, **headers)
            assert answer[0] == code and says in answer[1]["error"], answer
        assert send(url, "/v1/status", Authorization="")[0] == 401
        assert (send(url, "/v1/tell")[0], send(url, "/tell", good)[0]) == (405, 404)
        address = ("127.0.0.1", int(url.rpartition(":")[2]))
        with socket.create_connection(address, timeout=30) as raw:
            raw.sendall(b"no request\r\n\r\n")
            assert b" 400 " in raw.recv(100)
        with socket.create_connection(address, timeout=30) as raw:
            raw.sendall(b"POST /v1/tell HTTP/1.1\r\nHos")
            assert raw.recv(100) == b""  # hung up on, after timeout_s

        with ThreadPoolExecutor() as pool:
            answers = list(pool.map(lambda _: send(url, "/v1/tell", good), range(3)))
        assert sorted(answer["duplicate"] for _, answer in answers) == [False, True, True]
        assert (tmp_path / "run/raw/001.npz").is_file()
        with pytest.raises(InputError, match="another recording"):
            client.tell(sweeps + 1)
        second = cell.record(client.ask()).repeats
        with pytest.raises(InputError, match='round 1 had "nA"'):
            client.tell(second, unit="pA")
        client.tell(second, dt_ms=0.4999, pre_samples=np.int64(0), rest_ms=np.float32(0))
        assert client.ask() is None and status.result(timeout=60) == 0
    assert len(read_result(tmp_path / "run")["rounds"]) == 2
    np.testing.assert_array_equal(np.load(tmp_path / "run/raw/001.npz")["sweeps"], sweeps)
    recordings = map(RunFolder(tmp_path / "run").read_recording, (1, 2))
    assert [(one.rest_ms, one.gap_ms) for one in recordings] == [(2000, 2000), (0, 2000)]
    with pytest.raises(RigError, match="resume=true"):
        Client(url, patience_s=0).ask()


def test_a_resumed_server_takes_the_answer_to_what_it_asked_before_it_died(
    served, cell, tmp_path, monkeypatch
):
    with served(token=TOKEN) as (url, _):
        client = Client(url, TOKEN)
        first = cell.record(client.ask()).repeats
        client.tell(first)
        asked = client.ask()
    ask = Discrimination.ask  # under a time budget, the design may come out otherwise

    def another(loop):
        return replace(ask(loop), input=ask(loop).input / 2)

    monkeypatch.setattr(Discrimination, "ask", another)
    with served("resume=true", "max_rounds=2", token=TOKEN) as (client.url, _):
        client.tell(cell.record(asked).repeats)
        again = send(client.url, "/v1/tell", {"round": 1, "output": first.tolist()})
        assert again == (200, {"stored": 1, "duplicate": True})
    np.testing.assert_array_equal(np.load(tmp_path / "run/raw/002.npz")["input"], asked.input)


def test_a_second_server_gets_neither_the_folder_nor_the_port(served, odesim, tmp_path):
    with served() as (url, _):
        port = url.rpartition(":")[2]
        assert "Another odesim" in odesim.refuses("serve", "port=0", "out=run", "resume=true")
        assert "another port" in odesim.refuses("serve", f"port={port}", "out=other")
        assert send(url, "/v1/ask", Host=f"elsewhere.invalid:{port}")[0] == 403
    assert not (tmp_path / "other").exists()


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "192.0.2.1", "rig-pc", "127.0.0.1.invalid", ""])
def test_any_address_but_loopback_needs_a_token(host):
    """This is the check that comes before binding. Nothing here opens a socket."""
    for token in (None, "short"):
        with pytest.raises(InputError, match="needs a token"):
            check_address(host, 0, token)
    check_address(host, 0, TOKEN)


@pytest.mark.needs("chromium")
def test_the_live_view_shows_the_newest_recording_the_errors_and_a_lost_cell(
    served, cell, browse, tmp_path
):
    unit = "<img src=x>"
    with served(token=TOKEN) as (url, _):
        client = Client(url, TOKEN)
        for leak in (0, 0, -3):
            client.tell(cell.record(client.ask()).repeats + leak, unit=unit)
        while send(url, "/v1/status")[1]["activity"] != "Finished":
            pass
        page = browse(f"{url}/#{TOKEN}")
    assert '<h1 id="title">The cell is lost</h1>' in page and "over recording 3" in page
    lines = [
        (name, len(points.split()))
        for points, name in re.findall(r'points="([^"]*)" data-name="([^"]+)"', page)
    ]
    assert lines[:3] == [("data", 400), ("opsin3", 400), ("opsin4", 400)]
    assert {("opsin3", 2), ("opsin4", 2), ("holding", 2), ("left out", 1)} <= set(lines)
    assert "&lt;img src=x&gt;" in page and "NaN" not in page
    assert "<img" not in re.sub('aria-label="[^"]*"', "", page)
