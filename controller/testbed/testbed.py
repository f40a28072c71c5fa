"""What a test does with a testbed, the same way on mocked nodes and on hardware."""

import secrets
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn, TypeVar

from controller.client import Client, UnavailableError
from controller.inputs.files import read_request
from controller.inputs.programs import read_program
from controller.inputs.validation import validated
from controller.model.duration import parse_duration
from controller.model.request import TYPED_DURATIONS, Request
from controller.views import EventView, LeaseView, NodeView, Outcome, SampleView

if TYPE_CHECKING:
    from controller.testbed.mocks import Mocks

_Found = TypeVar("_Found")
_POLL_S = 0.05


class Testbed:
    __test__ = False  # for pytest, which goes by the name

    def __init__(
        self, client: Client, mocks: "Mocks | None", skip: Callable[[str], NoReturn]
    ) -> None:
        self.client = client
        self.timeout_s = 60.0  # of every wait
        self._mocks = mocks
        self._skip = skip
        self._leases: list[str] = []
        self._events: list[EventView] = []
        self._cursor = client.events(limit=1).cursor

    def submit(
        self,
        points: Sequence[tuple[float, float] | str] | Path,
        program: Path | None = None,
        **keys: object,
    ) -> Outcome:
        """Takes points, for ten minutes by default, or a request file. `keys` override either.

        Each lease gets a fresh id unless `id` is given, so that tests can run again.
        """
        code = None
        data: dict[str, object] = {"points": points, "duration_s": 600}
        if isinstance(points, Path):
            template = read_request(points)
            code, data = template.code, template.model_dump(exclude={"program"})
        for key in keys.keys() & TYPED_DURATIONS:
            data.pop(f"{key}_s", None)
        data |= {"id": f"test-{secrets.token_hex(4)}", **keys}
        request = validated(Request, data, "request")
        outcome = self.client.submit(request.with_code(read_program(program) if program else code))
        if outcome.admitted:
            self._leases.append(outcome.id)
        return outcome

    def wait_until(
        self, condition: Callable[[], _Found | None], what: str = "the condition"
    ) -> _Found:
        """Returns the first true value of `condition`. An outage only takes of the time."""
        deadline = time.monotonic() + self.timeout_s
        while True:
            try:
                if found := condition():
                    return found
                outage = ""
            except UnavailableError as error:
                outage = f"; {error}"
            if time.monotonic() > deadline:
                raise TimeoutError(f"waited {self.timeout_s:g} s for {what}{outage}")
            time.sleep(_POLL_S)

    def wait_for(self, lease: Outcome | str, state: str = "running") -> LeaseView:
        """Fails at once if the lease was rejected, or has ended in another state."""
        name = _id_of(lease)

        def reached() -> LeaseView | None:
            view = self.client.lease(name)
            if state == "reserved" and view.reserved:
                return view
            if view.state != state and view.state.is_final:
                why = f"{view.reason}\n{view.data.last_error}".strip()
                raise AssertionError(f"{name} is {view.state}, not {state}: {why}")
            return view if view.state == state else None

        return self.wait_until(reached, f"{name} to be {state}")

    def samples(self, lease: Outcome | str, at_least: int = 0) -> list[SampleView]:
        name, found, cursor = _id_of(lease), [], 0

        def has_enough() -> bool:
            nonlocal cursor
            while (page := self.client.data(name, cursor)).samples:
                found.extend(page.samples)
                cursor = page.cursor
            if len(found) < at_least and page.state == "failed":
                raise AssertionError(f"{name} has failed: {page.totals.last_error}")
            return len(found) >= at_least

        self.wait_until(has_enough, f"{at_least} samples of {name}")
        return found

    def events(self, event: str | None = None, **fields: object) -> list[EventView]:
        """Those since the test began that have this name and these fields."""
        while (page := self.client.events(after=self._cursor)).events:
            self._events += page.events
            self._cursor = page.cursor
        wanted = fields if event is None else {"event": event, **fields}
        return [each for each in self._events if wanted.items() <= dict(each).items()]

    def wait_for_event(self, event: str, **fields: object) -> EventView:
        return self.wait_until(lambda: self.events(event, **fields), f"{event} with {fields}")[0]

    def node(self, name: str) -> NodeView:
        return {node.id: node for node in self.client.status().nodes}[name]

    def kill_node(self, name: str) -> None:
        self._mocked("kill a node").set_power(name, False)

    def revive_node(self, name: str) -> None:
        self._mocked("revive a node").set_power(name, True)

    def drain_battery(self, name: str, to_j: float = 0) -> None:
        """At 0 the node dies. Otherwise the controller learns of it from the next readings."""
        self._mocked("drain a battery").set_charge(name, to_j)

    def cut_link(self, name: str, neighbour: str | None = None) -> None:
        """The node runs on, unheard. On the radio, `neighbour` cuts only the link to that one."""
        self._mocked("cut a link").set_link(name, neighbour, False)

    def mend_link(self, name: str, neighbour: str | None = None) -> None:
        self._mocked("mend a link").set_link(name, neighbour, True)

    def advance(self, duration: float | str) -> None:
        """Leases and batteries jump ahead by seconds, or by text such as "5h". Programs do not."""
        seconds = parse_duration(duration) if isinstance(duration, str) else duration
        self._mocked("advance time").advance(seconds)

    def close(self) -> None:
        for name in self._leases:
            self.client.cancel(name)

    def _mocked(self, action: str) -> "Mocks":
        if self._mocks is None:
            self._skip(f"needs mocked nodes to {action}")
        return self._mocks


def _id_of(lease: Outcome | str) -> str:
    if isinstance(lease, str):
        return lease
    if not lease.admitted:
        raise AssertionError(f"{lease.id} was rejected: {lease.reason}")
    return lease.id
