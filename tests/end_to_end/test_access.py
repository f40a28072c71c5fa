"""Who may do what, over HTTP."""

import contextlib
import json
import re
import subprocess
import sys

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from controller.client import Client, ForbiddenError, InputError
from tests.support.processes import vsn, wait_for
from tests.support.sites import AT_A, FORK, MIDDLE, fork, request, site, write_site

OPERATOR_ONLY = re.compile(
    r"POST /v1/(nodes|survey)|(POST|PATCH|DELETE) /v1/tenants|GET /v1/(links|tokens)"
    r"|(POST|DELETE) /v1/(seasons|maintenance)|.* /v1/.*upkeep"
)


@pytest.fixture
def vsn_site(tmp_path):
    return write_site(tmp_path / "site.toml", fork(cpu_mips=100, nodes={"b": {"battery_j": 2000}}))


@pytest.fixture
def tenant(testbed):
    """Makes a tenant, and returns its client and its token."""

    def make(name):
        token = testbed.client.create_token(name).token
        return clients.enter_context(Client(testbed.client.url, token)), token

    with contextlib.ExitStack() as clients:
        yield make


def call(testbed, token, method, path, **options):
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    with httpx.Client(trust_env=False, verify=False, headers=headers) as http:
        return http.request(method, testbed.client.url + path, **options)


def test_every_route_with_no_token_another_tenants_and_a_revoked_one(testbed, tenant, tmp_path):
    (ada, ada_token), (_, bob_token), (_, revoked) = (tenant(n) for n in ("ada", "bob", "eve"))
    testbed.client.revoke_token("eve")
    ada.submit(request("secret-lease", MIDDLE))
    testbed.samples("secret-lease", at_least=1)
    paths = call(testbed, ada_token, "GET", "/openapi.json").json()["paths"]
    routes = [(method.upper(), path) for path, methods in paths.items() for method in methods]
    assert len(routes) >= 19

    for method, template in routes:
        names = {"leases": "secret-lease", "nodes": "a", "tenants": "ada"}
        path = re.sub(
            r"(\w+)/\{name\}", lambda found, n=names: f"{found[1]}/{n[found[1]]}", template
        ).replace("{number}", "1")
        body = {"extra_s": 1} if "extend" in path else {"duration_s": 9, "points": [AT_A]}
        for token in (None, revoked):
            code = call(testbed, token, method, path, json=body).status_code
            assert code == (200 if path == "/healthz" else 401), (method, path)
        answer = call(testbed, bob_token, method, path, json=body)
        if OPERATOR_ONLY.match(f"{method} {path}"):
            assert answer.status_code == 403, (method, path)
        elif "secret-lease" in path:
            assert answer.status_code == 404, (method, path)
        else:
            assert answer.is_success, (method, path)
            assert not re.search(r'secret-lease|"ada"', answer.text), (method, path)

    assert "secret-lease" not in call(testbed, bob_token, "GET", "/v1/events").text
    assert (ada.lease("secret-lease").duration_s, ada.events().events[0].tenant) == (3600, "ada")
    kept = b"".join(path.read_bytes() for path in (tmp_path / "vsn-state").iterdir())
    assert ada_token.encode() not in kept


def test_a_revoked_tenant_gets_its_leases_back_with_a_new_token(testbed, tenant):
    ada, _ = tenant("ada")
    ada.submit(request("r", AT_A))
    ada.submit(request("queued", AT_A), queue_s=600)
    with pytest.raises(InputError, match="has a token"):
        tenant("ada")
    testbed.client.revoke_token("ada")
    with pytest.raises(ForbiddenError):
        ada.status()
    leases = tenant("ada")[0].status().applications
    assert {lease.id: lease.state.is_final for lease in leases} == {"r": False, "queued": True}


def test_metrics_describe_nodes_leases_and_decisions(testbed):
    testbed.wait_for(testbed.submit([AT_A]))
    testbed.submit([AT_A])
    text = call(testbed, testbed._mocks.token, "GET", "/metrics").text
    samples = (each for family in text_string_to_metric_families(text) for each in family.samples)
    values = {(each.name, *each.labels.values()): each.value for each in samples}
    assert values["vsn_requests_total", "admitted"] == values["vsn_requests_total", "rejected"] == 1
    assert values["vsn_leases", "running"] == values["vsn_node_online", "a"] == 1
    assert values["vsn_node_memory_bytes", "a"] == 842_000


def test_calls_past_the_rate_limit_are_refused_for_that_token_only(testbed, tenant, mocker):
    _, token = tenant("ada")
    mocker.patch("controller.web.access.CALLS_PER_S", 0)
    mocker.patch("controller.web.access.BURST", 3)
    paths = ["/v1/status", "/", "/v1/status", "/", "/v1/status"]
    codes = [call(testbed, token, "GET", path).status_code for path in paths]
    assert codes == [200, 200, 200, 429, 429]
    assert testbed.client.status().nodes


def test_no_parameter_is_ignored_and_a_bug_is_answered_in_json(testbed, mocker):
    def answer(path, token=testbed._mocks.token):
        response = call(testbed, token, "GET", path)
        return response.status_code, response.json().get("detail")

    code, detail = answer("/v1/leases/r/data?sinse=2030")
    assert (code, "'sinse'" in detail, "takes after, last" in detail) == (422, True, True)
    assert answer("/v1/nodes/a?name=b") == (422, "unknown parameter 'name'; this route takes none")
    assert answer("/v1/events?node=a&node=b") == (422, "node: is given more than once")
    assert answer("/v1/status?x=1", token=None)[0] == 401
    assert answer("/healthz?x=1&x=2") == (200, None)
    assert call(testbed, testbed._mocks.token, "GET", "/?utm_source=mail").status_code == 200

    mocker.patch("controller.service.status.node_detail", side_effect=KeyError("secret"))
    code, detail = answer("/v1/nodes/a")
    assert (code, "KeyError" in detail, "secret" in detail) == (500, True, False)


def test_the_api_speaks_tls_with_a_given_certificate(processes, vsn_site, tmp_path, monkeypatch):
    vsn("deploy", "config", "--site", vsn_site, "--host", "127.0.0.1", "--out", tmp_path / "out")
    monkeypatch.setenv("VSN_CA", str(tmp_path / "out/controller/ca.crt"))
    tls = [
        "--tls-cert",
        tmp_path / "out/broker/server.crt",
        "--tls-key",
        tmp_path / "out/broker/server.key",
    ]
    controller = processes.controller(vsn_site, *tls)
    assert (controller.client.url[:6], controller.client.status().site) == ("https:", "lab")
    assert "CERTIFICATE_VERIFY_FAILED" in vsn("status", env=controller.env | {"VSN_CA": ""}).stderr


def test_an_edit_of_the_site_file_takes_effect_and_a_broken_one_does_not(processes, tmp_path):
    whole = write_site(tmp_path / "whole.toml", fork())
    file = write_site(
        tmp_path / "site.toml", site({"s": (0, 0), "a": FORK["a"]}, sensing_range_m=10)
    )
    controller = processes.controller(file)
    processes.nodes(whole, controller.broker_url, "--heartbeat", 1)
    client = controller.client
    wait_for(lambda: client.submit(request("r", MIDDLE)).admitted)
    file.write_text("nodes = [")
    assert "not valid TOML" in controller.wait_for_event("site.rejected")["reason"]
    file.write_text(whole.read_text())
    wait_for(lambda: [node.hops for node in client.status().nodes] == [0, 1, 1])
    assert (client.lease("r").state, client.lease("r").hosts) == ("running", ["a"])
    shown = vsn("events", "--level", "error", "--json", env=controller.env).stdout
    assert json.loads(shown)["event"] == "site.rejected"


def test_client_commands_load_neither_numpy_nor_a_solver():
    script = "import sys, controller.cli.main; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"numpy", "ortools", "fastapi", "matplotlib"} & set(loaded)


def test_the_shell_completes_commands():
    completing = {"_VSN_COMPLETE": "complete_bash", "COMP_WORDS": "vsn node dr", "COMP_CWORD": "2"}
    assert vsn(env=completing).stdout.split() == ["drain"]
