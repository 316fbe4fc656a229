"""`qaoi update`: its refusals, its files, and posting to a mock of each provider on loopback."""

import functools
import json
import struct
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qsl

import pytest
from click.testing import CliRunner

import qaoi
from qaoi.cli import main
from qaoi_codegen import modules
from qaoi_field.downlink.keys import record_for_board
from support import REFERENCE, call_qaoi

START_S, NOW = 1_784_851_200, ("--now", "2026-07-24")
IMEI, THING, SECRET = "300234010753370", "a" * 32, "pass word&é"
NEW = {"queries.period": "4h"}


@pytest.fixture(scope="module")
def build(tmp_path_factory):
    @functools.cache
    def build(**values):
        scenario = qaoi.load(REFERENCE / "contacts-steady.toml", {"node.downlink": True} | values)
        return qaoi.build(qaoi.solve(scenario), tmp_path_factory.mktemp("bundle"))

    return build


@pytest.fixture
def bundles(build, tmp_path, monkeypatch):
    """The arguments for an update of a node that has been flashed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("QAOI_KEYS", str(tmp_path / "keys"))
    for name, value in {"ROCK7_USERNAME": "me", "ROCK7_PASSWORD": SECRET}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("CLOUDLOOP_TOKEN", SECRET)
    record = record_for_board(None, "gauge")
    record.note_plan(build().plan_id)
    record.save()
    return "update", build().folder, build(**NEW).folder, *NOW


@pytest.fixture
def provider():
    """Notes each request's body, and gives its `replies` in turn; the last stays."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            server.bodies.append(self.rfile.read(int(self.headers["Content-Length"])).decode())
            status, text = server.replies.pop(0) if server.replies[1:] else server.replies[0]
            if status:
                self.send_response(status)
                self.send_header("Location", server.url[1])
                self.end_headers()
                self.wfile.write(text.replace("ECHO", server.bodies[-1]).encode())

        def log_message(self, *arguments):
            pass

    server = HTTPServer(("127.0.0.1", 0), Handler)
    server.bodies, server.replies = [], [(200, "OK,4114651")]
    server.url = "--url", f"http://127.0.0.1:{server.server_port}/"
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


def result_of(*arguments, **options):
    return json.loads(call_qaoi(*arguments, "--json", **options).stdout)


def log_of(path, plan_id, phase, more=b"", count=1):
    """Messages an hour apart that report on the update which began at START_S."""
    rows = ["imei,transmit_time,data"]
    for hour in range(1, count + 1):
        report = bytes.fromhex(plan_id[:6]) + bytes([16 * phase + 2 + len(more), 0])
        report += struct.pack(">H", START_S % 2**16) + more
        payload = struct.pack(">BBHI", 3, 0, hour, START_S + 3600 * hour) + report + b"\0"
        rows.append(f"{IMEI},2026-07-24T{hour:02}:00:20Z,{payload.hex()}")
    path.write_text("\n".join(rows) + "\n")
    return "--log", path


def test_it_says_cost_and_gain_and_writes_the_messages(bundles, build, tmp_path):
    result = result_of(*bundles)
    sizes = [path.stat().st_size for path in sorted((tmp_path / "downlink").iterdir())]
    assert (result["messages"], result["bytes"]) == (len(sizes), sum(sizes))
    assert result["credits"] == sum(-(-size // 50) for size in sizes)
    assert result["credits"] <= 1.2 * build(**NEW).manifest.table_bytes / 50 + 10
    assert result["gain"]["fresh_qaoi"] < result["gain"]["qaoi"] / 2
    assert result["days"] == pytest.approx(
        len(sizes) / (1440 * build().policy.metrics.delivery_rate)
    )
    printed = call_qaoi(*bundles).stdout
    assert f"{result['credits']} credits" in printed
    # Files are not known to be queued, so a daily run would have them paid for twice.
    assert "queue is empty" in printed
    assert "in a day" not in printed


def test_a_log_leaves_only_the_missing_parts_and_no_file_of_the_users_is_touched(
    bundles, build, tmp_path
):
    first = {path: (tmp_path / path).read_bytes() for path in result_of(*bundles)["files"]}
    (own := tmp_path / "downlink" / "update-1-0000.sbd").write_text("mine")
    log = log_of(tmp_path / "log.csv", build().plan_id, 1, b"\0\1\1")  # It has parts 0 and 2.
    result = result_of(*bundles, *log)
    assert result["missing"] == [1, *range(3, len(first))]
    left = {str(p.relative_to(tmp_path)): p.read_bytes() for p in own.parent.iterdir() if p != own}
    assert left == {path: first[path] for path in result["files"]} and own.exists()


def test_an_update_that_was_only_looked_at_leaves_out_the_days_since(bundles, build, tmp_path):
    log = log_of(tmp_path / "log.csv", build().plan_id, 0)
    first = result_of(*bundles, "--now", "2026-07-24T00:01Z", *log)
    assert result_of(*bundles, "--now", "2026-07-30", *log)["bytes"] < first["bytes"] * 0.75


def test_no_more_are_written_than_the_queue_holds(bundles, build):
    large = build(**{"policy.objective": "aoi", "energy.bucket": 30, "energy.refill": "random"})
    result = result_of("update", build().folder, large.folder, *NOW)
    assert (result["messages"] > 50, len(result["files"])) == (True, 50)


@pytest.mark.parametrize(
    ("runs", "phase", "state", "status"),
    [
        ({}, 2, "waiting", 0),
        (NEW, 3, "on_trial", 0),
        (NEW, 0, "done", 0),
        ({}, 4, "went_back", 1),
        ({}, 5, "no_room", 1),
        ({}, 6, "unfit", 1),
    ],
)
def test_nothing_is_sent_once_the_node_has_every_part(
    bundles, build, tmp_path, runs, phase, state, status
):
    files = result_of(*bundles)["files"]
    log = log_of(tmp_path / "log.csv", build(**runs).plan_id, phase)
    assert result_of(*bundles, *log, status=status)["state"] == state
    assert not list((tmp_path / "downlink").iterdir())
    anew = result_of(*bundles, *log, "--again")["files"]
    assert len(anew) >= len(files) and anew[0] != files[0] if status else not anew


@pytest.mark.parametrize(
    ("old", "new", "problem"),
    [
        ({"node.downlink": False}, NEW, "takes no updates"),
        ({}, {"node.downlink": False}, "node.downlink: set it to true"),
        ({}, {}, "the same plan"),
        ({}, {"node.sleep": "deep"}, "node.sleep: it is 'deep' here and 'light' on the node"),
        ({}, {"node.rtc": "ds3231"}, "node.rtc: "),
        (NEW, {}, "no node that was flashed with plan"),
    ],
)
def test_what_cannot_cross_the_air_is_refused(bundles, build, tmp_path, old, new, problem):
    folders = build(**old).folder, build(**new).folder
    assert problem in call_qaoi("update", *folders, *NOW, status=2).stderr
    assert not (tmp_path / "downlink").exists()


def test_other_firmware_is_refused(bundles, build, monkeypatch):
    def of_a_later_release(path, real=modules._firmware_module):
        return replace(real(path), source=real(path).source + b"#\n")

    monkeypatch.setattr(modules, "_firmware_module", of_a_later_release)
    other = build.__wrapped__(**NEW).folder
    assert "firmware differs" in call_qaoi("update", build().folder, other, *NOW, status=2).stderr


def test_a_plan_that_has_ended_is_refused(bundles):
    assert "this plan ended" in call_qaoi(*bundles, "--now", "2026-08-01", status=2).stderr


def test_a_log_of_another_plan_is_refused(bundles, tmp_path):
    log = log_of(tmp_path / "log.csv", "abcdef", 0)
    assert "the node ran plan abcdef" in call_qaoi(*bundles, *log, status=2).stderr


def test_rock7_gets_each_part_once_until_the_log_shows_it_lost(bundles, build, provider, tmp_path):
    send = *bundles, "--send", "rock7", "--to", IMEI, *provider.url, "--yes"
    result = result_of(*send, "-o", "out")
    assert [dict(parse_qsl(body)) for body in provider.bodies] == [
        {
            "imei": IMEI,
            "username": "me",
            "password": SECRET,
            "data": (tmp_path / path).read_bytes().hex(),
        }
        for path in result["files"]
    ]
    assert result_of(*send)["sent"] == 0
    has_all_but_1 = b"\0\1" + (2 ** (result["parts"] - 2) - 1).to_bytes(7, "little")
    for messages, sent in ((3, 0), (4, 1)):
        log = log_of(tmp_path / "log.csv", build().plan_id, 1, has_all_but_1, messages)
        assert result_of(*send, *log)["sent"] == sent
    assert provider.bodies[-1] == provider.bodies[1]
    assert result_of(*send, *log, "--flush")["sent"] == 1 and "flush=yes" in provider.bodies[-1]
    assert not any(b"word" in each.read_bytes() for each in tmp_path.rglob("*") if each.is_file())


def test_cloudloop_gets_json(bundles, provider):
    provider.replies = [(200, '{"requests": []}')]
    result = result_of(*bundles, "--send", "cloudloop", "--to", THING, *provider.url, "--yes")
    body = json.loads(provider.bodies[0])
    assert (body["token"], body["thing"], body["message"][:2]) == (SECRET, THING, "d1")
    assert len(provider.bodies) == result["sent"] == result["parts"]


@pytest.mark.parametrize(
    ("typed", "status", "is_posted"), [("y\n", 0, True), ("n\n", 1, False), ("", 2, False)]
)
def test_it_asks_before_it_spends_credits(bundles, provider, typed, status, is_posted):
    arguments = *bundles, "--send", "rock7", "--to", IMEI, *provider.url
    result = CliRunner().invoke(main, list(map(str, arguments)), input=typed)
    assert (result.exit_code, bool(provider.bodies)) == (status, is_posted)
    assert "credits?" in result.stderr


@pytest.mark.parametrize(
    ("name", "reply", "said", "is_paid"),
    [
        ("rock7", (200, "FAILED,10,Invalid login credentials"), "check ROCK7_USERNAME", False),
        ("rock7", (402, "FAILED,13,Insufficient credit"), "too few credits", False),
        ("rock7", (500, "ECHO"), "HTTP 500", False),
        ("rock7", (307, ""), "HTTP 307", False),
        ("rock7", (None, ""), "did not answer", True),
        ("cloudloop", (200, '{"error": ECHO}'), "Admin permission", False),
        ("cloudloop", (403, "ECHO"), "HTTP 403", False),
    ],
)
def test_a_failure_is_explained_and_the_next_run_goes_on(
    bundles, provider, name, reply, said, is_paid
):
    good, address = ((200, "OK,1"), IMEI) if name == "rock7" else ((200, "{}"), THING)
    provider.replies = [good, reply, good]
    send = *bundles, "--send", name, "--to", address, *provider.url, "--yes"
    printed = call_qaoi(*send, status=1).output
    assert (
        said in printed
        and "after 1 of" in printed
        and "pass+word" not in printed
        and "pass word" not in printed
    )
    result = result_of(*send)
    assert result["sent"] == result["parts"] - 1 - is_paid


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        (["--send", "rock7"], "add --to with the modem's IMEI"),
        (["--send", "rock7", "--to", "3.00234E+14"], "15 digits"),
        (["--send", "rock7", "--to", IMEI, "--url", "ftp://127.0.0.1/"], "https://"),
        (["--send", "cloudloop", "--to", THING, "--flush"], "no way to do that"),
        (["--to", IMEI], "needs --send"),
        (["--node", "../gauge"], "no node named ../gauge"),
    ],
)
def test_bad_options_are_refused(bundles, options, problem):
    assert problem in call_qaoi(*bundles, *options, status=2).stderr


def test_missing_credentials_are_named(bundles, provider, monkeypatch):
    monkeypatch.delenv("ROCK7_PASSWORD")
    arguments = *bundles, "--send", "rock7", "--to", IMEI, *provider.url
    assert "set ROCK7_USERNAME and ROCK7_PASSWORD" in call_qaoi(*arguments, status=2).stderr
