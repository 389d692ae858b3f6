"""The MATLAB files under Octave. Symphony's classes are stand-ins that print what they are told."""

import shutil
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

from odesim import hardware

pytestmark = pytest.mark.needs("octave")
FOLDER = Path(hardware.__file__).parent / "matlab"
STAND_INS = {
    "+symphonyui/+core/Protocol.m": """classdef Protocol < handle
        properties
            rig
        end
        methods
            function prepareRun(obj), end
            function completeEpoch(obj, epoch), disp('epoch stored'); end
        end
    end""",
    "+symphonyui/+core/Measurement.m": "function m = Measurement(value, unit), m = value; end",
    "Bench.m": """classdef Bench < handle
        properties
            background = 2
        end
        methods
            function device = getDevice(obj, name), device = obj; end
            function response = getResponse(obj, device), response = obj; end
            function [data, unit] = getData(obj), data = [1 2 3]; unit = 'pA'; end
            function applyBackground(obj), printf('LED at %g\\n', obj.background); end
        end
    end""",
    "OdesimClient.m": """classdef OdesimClient < handle
        methods
            function obj = OdesimClient(url), end
            function s = ask(obj), disp('asked'); s = struct('round', 4, 'repeats', 2); end
            function tell(obj, varargin), error('the server is gone'); end
        end
    end""",
}


def octave(code, folder):
    command = ["octave-cli", "--norc", "--eval", code]
    return subprocess.run(command, capture_output=True, text=True, cwd=folder, timeout=300)


def test_symphony_darkens_the_led_first_and_keeps_sweeps_that_were_not_taken(tmp_path):
    for name, text in STAND_INS.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    shutil.copy(FOLDER / "OdesimSymphonyProtocol.m", tmp_path)
    code = "p = OdesimSymphonyProtocol(); p.rig = Bench(); p.prepareRun();"
    code += "p.completeEpoch(p.rig); p.completeEpoch(p.rig); disp(p.shouldContinueRun())"
    printed = octave(code, tmp_path)
    assert printed.stdout.splitlines() == ["LED at 0", "asked", *["epoch stored"] * 2, "0"], printed
    (kept,) = tmp_path.glob("odesim_round4_*.mat")
    assert kept.name in printed.stderr
    np.testing.assert_array_equal(loadmat(kept)["sweeps"], [[1, 2, 3]] * 2)


@pytest.mark.parametrize(("status", "requests"), [(200, 1), (503, 3), (None, 3)])
def test_the_client_tries_again_only_where_waiting_can_help(monkeypatch, status, requests):
    """Another program answers twice with a page, a status or not at all, and then with the end."""
    seen = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            seen.append(self.path)
            ended = len(seen) > 2
            if ended or status:
                self.send_response(200 if ended else status)
                self.end_headers()
                self.wfile.write(b'{"state": "finished", "verdict": 1}' if ended else b"<html>")

    for name in ("http_proxy", "HTTP_PROXY"):
        monkeypatch.delenv(name, raising=False)
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        code = f"c = OdesimClient('http://127.0.0.1:{server.server_port}'); c.ask();"
        printed = octave(code, FOLDER)
        server.shutdown()
    assert (len(seen), "cannot succeed" in printed.stderr) == (requests, requests == 1), printed


def test_the_client_refuses_a_malformed_address_at_once():
    assert "is no address" in octave("OdesimClient('127.0.0.1:8765')", FOLDER).stderr
