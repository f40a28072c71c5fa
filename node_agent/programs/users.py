"""A user id for each running program, which no account and no other program has."""

import grp
import pwd
import socket

# systemd leaves this range unassigned.
_UIDS = range(60_600, 61_184)
_DEVICE_GROUPS = ("video", "i2c")


class User:
    """Held through an abstract socket name, so that agents which share a machine never clash."""

    def __init__(self) -> None:
        taken = {account.pw_uid for account in pwd.getpwall()}
        self._claim = socket.socket(socket.AF_UNIX)
        for uid in (uid for uid in _UIDS if uid not in taken):
            try:
                self._claim.bind(f"\0vsn-program-user-{uid}")
            except OSError:
                continue
            self.uid = uid
            return
        self._claim.close()
        raise OSError("no user id is free for another program")

    def release(self) -> None:
        self._claim.close()


def device_groups() -> list[int]:
    return [group.gr_gid for group in grp.getgrall() if group.gr_name in _DEVICE_GROUPS]
