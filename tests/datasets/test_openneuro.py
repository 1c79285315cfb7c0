"""`eegemo download` with the real openneuro-py, against a loopback server."""

import hashlib
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest

client = pytest.importorskip("openneuro._download")
DESCRIPTION = json.dumps({"DatasetDOI": "10.18112/openneuro.ds003751.v1.0.2"}).encode()
FILES = {
    "dataset_description.json": DESCRIPTION,
    "stimuli/1.mp4": b"film",
    "sub-mit003/eeg/sub-mit003_task-Emotion_eeg.fdt": bytes(300_000),
    "sub-mit003/beh/sub-mit003_task-Emotion_beh.tsv": bytes(20_000),
    "sub-mit004/eeg/sub-mit004_task-Emotion_eeg.fdt": bytes(100_000),
}


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        query = json.loads(self.rfile.read(int(self.headers["Content-Length"])))["query"]
        files = [
            {"filename": name, "urls": [self.server.url + name], "size": len(content), "id": name}
            for name, content in FILES.items()
        ]
        snapshot = {"id": "ds003751:1.0.2", "files": files}
        # There is a later version, which nothing may ask for.
        versions = {"snapshots": [{"id": "ds003751:1.0.2"}, {"id": "ds003751:1.0.6"}]}
        answer = {"snapshot": snapshot} if '"1.0.2"' in query else {"dataset": versions}
        self.wfile.write(self.announce(json.dumps({"data": answer}).encode()))

    def do_HEAD(self):
        self.announce(FILES[self.path[1:]])

    def do_GET(self):
        if self.path[1:] in self.server.lost:
            self.send_error(404)
        else:
            self.wfile.write(self.announce(FILES[self.path[1:]]))

    def announce(self, content):
        self.send_response(200)
        self.send_header("Content-Length", str(len(content)))
        self.send_header("ETag", f'"{hashlib.md5(content).hexdigest()}"')
        self.end_headers()
        return content

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def server(monkeypatch):
    def no_token():
        raise ValueError

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url, server.lost = f"http://127.0.0.1:{server.server_port}/", ()
        # These raise if the client renames them, so no request can reach the real host.
        monkeypatch.setattr(client, "gql_url", server.url)
        monkeypatch.setattr(client, "get_token", no_token)
        monkeypatch.delenv("OPENNEURO_SOURCE", raising=False)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def fetched(folder):
    return {p.relative_to(folder).as_posix() for p in folder.rglob("*") if p.is_file()}


def test_some_people_and_then_the_rest(cli, tmp_path):
    shown = cli("download", "dens", "--subjects", "3").ok().out
    assert shown.startswith("dens: 1 subject, 0.32 MB.") and "eegemo train dataset=dens" in shown
    assert fetched(tmp_path / "data/dens") == {n for n in FILES if "mit003" in n or "json" in n}
    assert "0.42 MB, of which 0.1 MB remain" in cli("download", "dens").ok().out
    assert fetched(tmp_path / "data/dens") == set(FILES) - {"stimuli/1.mp4"}


def test_nothing_is_fetched_on_a_dry_run_a_wrong_name_or_a_full_disk(cli, tmp_path, monkeypatch):
    assert cli("download", "dens", "--dry-run").ok().out.startswith("dens: 2 subjects, 0.42 MB.")
    assert "mit003, mit004" in cli("download", "dens", "--subjects", "5").refusal()
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=1000))
    assert "GB free" in cli("download", "dens").refusal()
    assert not fetched(tmp_path)


def test_a_failure_says_what_to_do(cli, server):
    server.lost = list(FILES)[-1:]
    assert "run the same command again" in cli("download", "dens").refusal()


def test_the_size_is_estimated_if_the_client_cannot_list_files(cli, monkeypatch):
    calls = []
    monkeypatch.delattr(client, "_get_download_metadata")
    monkeypatch.setattr("openneuro.download", lambda **arguments: calls.append(arguments))
    shown = cli("download", "imagined_emotion", "--subjects", "1,sub-02").ok().out
    assert "2 subjects, about 2.2 GB" in shown
    (call,) = calls
    assert (call["dataset"], call["tag"]) == ("ds003004", "1.1.1")
    assert call["include"] == ["sub-01", "sub-02"]


def test_it_says_who_of_dens_is_complete_also_with_no_listing(cli, monkeypatch):
    monkeypatch.delattr(client, "_get_download_metadata")
    shown = cli("download", "dens", "--subjects", "3,7,54,74,2017007", "--dry-run").ok().out
    for line in (
        "5 subjects, about 824 MB",
        "Complete: mit003, mitb2017007.",
        "whole trials are used: mit007 (33%).",
        "before any trial: mit054.",
        "left out: mit074.",
        "the 8 complete ones, 2.0 GB",
    ):
        assert line in shown
    shown = cli("download", "dens", "--subjects", "complete", "--dry-run").ok().out
    assert "8 subjects, about 2.0 GB" in shown and "Truncated" not in shown
    assert "mit003, mit004" in cli("download", "dens", "--subjects", "5", "--dry-run").refusal()


def test_a_folder_of_another_version_is_left_alone(cli, tmp_path):
    (tmp_path / "dens").mkdir()
    (tmp_path / "dens/dataset_description.json").write_bytes(DESCRIPTION.replace(b"0.2", b"0.6"))
    assert "other than version 1.0.2" in cli("download", "dens", "--out", "dens").refusal()


@pytest.mark.parametrize(
    ("name", "place"),
    [("faced", "nemar"), ("gameemo", "10.17632"), ("sam40", "figshare"), ("deap", "qmul")],
)
def test_for_other_data_sets_it_says_where_to_go(cli, name, place):
    assert place in cli("download", name).refusal()
