"""A machine for the installer: a folder, and as much of systemd as it relies on."""

import re
import subprocess
import uuid

from deploy.installer.machine import Machine


class PowerCut(BaseException):
    pass


class FolderMachine(Machine):
    def __init__(self, root):
        super().__init__(root)
        self.runs = {}  # by service: its invocation id, and what /etc/NAME held at its start
        self.enabled, self.starts = set(), []
        self.actions_left = float("inf")

    def reading(self, name):
        return self.runs[name][1] if name in self.runs else None

    def start(self, name):
        """It fails if its file says so."""
        self.runs.pop(name, None)
        self.starts.append(name)
        run = uuid.uuid4().hex
        for drop_in in self.path(f"/etc/systemd/system/{name}.service.d").glob("vsn-install.conf"):
            script = re.search("-c '(.*)'", drop_in.read_text())[1].replace("$$", "$")
            subprocess.run(["sh", "-c", script], env={"INVOCATION_ID": run}, check=False)
        if (content := self.path(f"/etc/{name}").read_bytes()) != b"broken":
            self.runs[name] = run, content
        return name in self.runs

    def write(self, file):
        self._spend()
        super().write(file)

    def attempt(self, *command):
        name, code, said = command[-1], 0, ""
        match command:
            case ("systemctl", "show", *_):
                said = (
                    f"ActiveState={'active' if name in self.runs else 'failed'}\n"
                    f"InvocationID={self.runs.get(name, [''])[0]}\nNeedDaemonReload=no\n"
                    f"UnitFileState={'enabled' if name in self.enabled else 'disabled'}\n"
                )
            case ("systemctl", "restart", _):
                self._spend()
                code = int(not self.start(name))
            case ("systemctl", "enable", _):
                self._spend()
                self.enabled.add(name)
            case ("systemctl", "disable", "--now", _):
                self.enabled.remove(name)
                del self.runs[name]
            case ("systemctl", *_):
                self._spend()
            case ("journalctl", *_):
                said = f"the log of {name}"
            case _:
                return super().attempt(*command)
        return subprocess.CompletedProcess(command, code, said)

    def _spend(self):
        self.actions_left -= 1
        if self.actions_left < 0:
            self.actions_left = float("inf")
            raise PowerCut

    def _owner(self, path):
        return "root"

    def _chown(self, path, owner):
        """Tests need not run as root."""
