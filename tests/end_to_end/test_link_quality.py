"""Measured links and IP nodes, in `vsn status` and in the metrics."""

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from controller.cli import mesh, watch
from controller.client import InputError, UnavailableError
from tests.support.measured_site import write_measured_site


@pytest.fixture
def vsn_site(tmp_path):
    return write_measured_site(tmp_path)


def metrics(testbed):
    headers = {"Authorization": f"Bearer {testbed._mocks.token}"}
    text = httpx.get(f"{testbed.client.url}/metrics", headers=headers, trust_env=False).text
    samples = (each for family in text_string_to_metric_families(text) for each in family.samples)
    return {(each.name, *each.labels.values()): each.value for each in samples}


def test_metrics_follow_a_change_of_route(testbed):
    before = metrics(testbed)
    assert before["vsn_node_link_quality_ratio", "b"] == 1
    assert (before["vsn_node_hops", "b"], before["vsn_node_hops", "far"]) == (2, 0)
    assert ("vsn_node_link_quality_ratio", "far") not in before
    assert before["vsn_surveying",] == before["vsn_route_changes_total",] == 0

    testbed.client.drain("a")
    after = metrics(testbed)
    assert (after["vsn_node_link_quality_ratio", "b"], after["vsn_node_hops", "b"]) == (0.36, 1)
    assert ("vsn_node_hops", "a") not in after
    assert after["vsn_route_changes_total",] == 1


@pytest.mark.parametrize("surveying", [False, True])
def test_status_shows_quality_ip_nodes_and_a_survey(testbed, mocker, capsys, surveying):
    status = testbed.client.status().model_copy(update={"surveying": surveying})
    mocker.patch.object(watch, "Client")().__enter__().status.return_value = status
    capsys.readouterr()
    watch.status()
    text = " ".join(capsys.readouterr().out.split())
    assert "a asleep s 90% 0%" in text
    assert "far asleep (IP) - -" in text
    assert ("a survey is under way" in text) == surveying


def test_an_export_says_which_links_only_repeat_the_file(testbed, mocker, capsys):
    mocker.patch.object(mesh, "Client")().__enter__().links.return_value = testbed.client.links()
    capsys.readouterr()
    mesh.links()
    out, err = capsys.readouterr()
    assert "s,b,0.6" in out
    assert "6 of 6 links (a to b, a to s, b to a, ...): not measured" in " ".join(err.split())


def test_a_survey_that_an_outage_cuts_short_is_ordered_again(mocker, capsys):
    mocker.patch.object(mesh, "time")
    client = mocker.patch.object(mesh, "Client")().__enter__()
    client.retrying = lambda read: read()
    client.survey.side_effect = [None, InputError("no bridge is heard"), None]
    answers = (mocker.Mock(surveying=surveying) for surveying in (True, False))
    client.status.side_effect = [mocker.Mock(nodes=[]), UnavailableError("gone"), *answers]
    mesh.survey(wait=True)
    assert (client.survey.call_count, client.status.call_count) == (3, 4)
    assert "ordered again" in capsys.readouterr().err
