"""Installs an earlier release on the boards, from the history.

Release 0.2.0 goes in by its own playbook. That of 0.1.0 cannot run there, since its wheel asks for
packages that have no build for 32-bit ARM. So 0.1.0 goes in by the table "What goes where" of its
deployment guide, and its wheel without its dependencies, beside today's and Debian's numpy.
"""

import base64
from pathlib import Path

from benchmarks.virtual_board.host import CLONE, run
from benchmarks.virtual_board.site import Site
from tests.support.release import COMMITS

# The gateway's, with only the software, which takes minutes to install.
CARD_OF_0_1 = f"card-{COMMITS['0.1.0']}"

_NODE = """
install -D -m755 build/vsn-agent /usr/local/bin/vsn-agent
install -m700 -d /etc/vsn-agent
install -m600 build/site/nodes/{node}/* /etc/vsn-agent/
cp source/deploy/systemd/vsn-agent.service /etc/systemd/system/
cp source/deploy/udev/* /etc/udev/rules.d/
udevadm control --reload
udevadm trigger --subsystem-match=tty --settle
systemctl enable --now vsn-agent
"""
_SOFTWARE = """
apt-get -q update
DEBIAN_FRONTEND=noninteractive apt-get -qy install mosquitto python3-venv python3-numpy </dev/null
python3 -m venv --system-site-packages --without-pip /opt/vsn
/opt/vsn/bin/python $(ls /usr/share/python-wheels/pip-*.whl)/pip install --quiet \\
    --no-compile --no-deps build/*.whl $(ls /srv/shelf/wheels/*.whl | grep -v /pip-)
/opt/vsn/bin/python -c 'import controller.cli.main, controller.web.server'
"""
_GATEWAY = """
mv build/site/broker/vsn.conf /etc/mosquitto/conf.d/
cp -r build/site/broker /etc/mosquitto/vsn
chown -R mosquitto: /etc/mosquitto/vsn
cp -r build/site/controller /etc/vsn-controller
cp -r build/site/bridge /etc/vsn-bridge
cp source/deploy/systemd/* /etc/systemd/system/
systemctl restart mosquitto
systemctl enable vsn-controller vsn-bridge
# On a busy host, a start may outlast the units' 90 s. They then try again.
systemctl start vsn-controller || true
systemctl start vsn-bridge || true
"""


def install_0_2(site: Site) -> None:
    site.playbook.run(_build(site, "0.2.0"))


def install_0_1(site: Site) -> None:
    _build(site, "0.1.0")
    archive = site.folder / "build.tar.gz"
    run("tar", "-czf", archive, "-C", site.folder, "--owner=0", "build", "source/deploy")
    encoded = base64.b64encode(archive.read_bytes()).decode()
    for board in site.boards:
        board.ssh("base64 -d | sudo tar -xz -C /root", stdin=encoded)
    if not site.gateway.holds("test -e /opt/vsn"):
        site.gateway.sh("cd /root" + _SOFTWARE)
        site.gateway.keep_card(CARD_OF_0_1)
    for board in site.boards:
        board.sh("cd /root" + _NODE.format(node=board.name))
    site.gateway.sh("cd /root" + _GATEWAY)


def _build(site: Site, release: str) -> Path:
    """Write the site's files as that release does. Returns the folder of its source."""
    source, archive = site.folder / "source", site.folder / "release.tar"
    source.mkdir()
    run("git", "-C", CLONE, "archive", "--output", archive, COMMITS[release])
    run("tar", "-xf", archive, "-C", source)
    site.write_files(source)
    return source
