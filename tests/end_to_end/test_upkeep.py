"""The commands of upkeep, with the real zipapp on IP. The test restarts it, as systemd would."""

import shutil
import signal

from node_agent import __version__
from node_agent.upkeep import image
from tests.support.deployment import Deployment
from tests.support.processes import vsn, wait_for
from tests.support.sites import chain


def test_a_node_is_checked_and_updated_from_the_gateway(processes, tmp_path):
    site = Deployment(processes, chain(1, link="ip"))
    site.config("s").write_text("heartbeat_s = 0.5\n" + site.config("s").read_text())
    as_service = {"NOTIFY_SOCKET": str(tmp_path / "nobody")}
    controller, agent = site.controller(), site.agent("s", env=as_service)
    installed = shutil.copy(site.config("s"), tmp_path / "installed.toml")

    check = vsn("node", "check", "s", env=controller.env)
    assert f"release {__version__} hears this node" in check.stdout

    files = image.read_zipapp(site.zipapp)
    sources = image.unpack(image.pack(files)) | {"node_agent/__init__.py": b'__version__ = "9"'}
    (new := tmp_path / "new").write_bytes(image.zipapp(sources, files))
    site.config("s").write_text(site.config("s").read_text().replace("= 0.5", "= 0.4"))
    update, meant = tmp_path / "update.json", site.config("s").read_text()
    sign = "deploy", "update", "--agent", new, "--config", site.out, "--out", update
    assert "as the difference" in vsn(*sign).stdout
    for right, wrong, cause in ("heartbeat_s", "hartbeat_s", "hartbeat_s"), ('"s"', '"a"', "of a,"):
        site.config("s").write_text(meant.replace(right, wrong))
        refused = vsn(*sign)
        assert (refused.returncode, cause in refused.stderr) == (2, True)
    shutil.copy(installed, site.config("s"))  # here the board's folder is the deployment's

    assert vsn("node", "update", update, "--all", env=controller.env).returncode == 0
    assert agent.popen.wait(60) == 0
    (agent := site.agent("s", env=as_service)).wait_for_event("agent.update_kept")
    wait_for(lambda: controller.client.node("s").agent_version == "9")
    assert "done" in vsn("node", "update", update, "s", "--wait", env=controller.env).stdout
    assert "hears this node" in vsn("node", "upkeep", "s", env=controller.env).stdout
    assert "heartbeat_s = 0.4" in next(site.out.glob("nodes/s/cache/updates/a/*.toml")).read_text()

    agent.popen.send_signal(signal.SIGALRM)  # as at the end of a trial: it stops in order
    assert agent.popen.wait(60) == 0

    right = site.config("s").read_text()
    site.config("s").write_text(right.replace('site = "', 'site = "other '))
    vsn(*sign)
    refused = vsn("node", "update", update, "--all", env=controller.env)
    assert "is for the site 'other " in refused.stderr
    site.config("s").write_text(right.replace("[programs]", '[programs]\npython = "/absent"'))
    vsn(*sign)
    shutil.copy(installed, site.config("s"))
    agent = site.agent("s", env=as_service)
    assert vsn("node", "update", update, "s", env=controller.env).returncode == 0
    assert agent.popen.wait(60) == 0
    agent = site.agent("s", env=as_service)
    assert agent.popen.wait(60) == 1
    assert "the update cannot run programs" in agent.log_path.read_text()

    assert vsn("node", "update", installed, "s", env=controller.env).returncode == 2
    assert (
        vsn("deploy", "update", "--agent", update, "--config", site.out, "--out", new).returncode
        == 2
    )
