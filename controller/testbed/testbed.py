"""What a test does with a testbed, the same way on mocked nodes and on hardware."""

import functools
import os
import secrets
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn, ParamSpec, TypeVar

from controller.client import Client
from controller.connection import PAST_THE_END
from controller.errors import UnavailableError, VsnError
from controller.inputs.files import overridden, read_request
from controller.inputs.programs import read_program
from controller.inputs.validation import validated
from controller.model.request import Request
from controller.testbed import arguments, names
from controller.testbed.arguments import Duration, File, Nodes
from controller.testbed.explaining import explanation, gist
from controller.testbed.holding import Holding
from controller.views import (
    DataPage,
    EventView,
    FileView,
    LeaseState,
    LeaseView,
    NodeView,
    Outcome,
    SampleView,
)

if TYPE_CHECKING:
    from controller.testbed.mocks import Mocks

__tracebackhide__ = True  # pytest shows the test's line, and not ours

_Found = TypeVar("_Found")
_Arguments = ParamSpec("_Arguments")
_POLL_S = 0.05
_STATES = ("reserved", *LeaseState)


def _terse(call: Callable[_Arguments, _Found]) -> Callable[_Arguments, _Found]:
    """A slip in a test shows its message, without the way through our source."""

    @functools.wraps(call)
    def tersely(*given: _Arguments.args, **keys: _Arguments.kwargs) -> _Found:
        try:
            return call(*given, **keys)
        except (VsnError, ValueError, TypeError) as error:
            raise error.with_traceback(None) from None

    return tersely


class Testbed:
    __test__ = False  # for pytest, which goes by the name

    def __init__(
        self,
        client: Client,
        mocks: "Mocks | None",
        skip: Callable[[str], NoReturn],
        folders: Sequence[Path] = (),
    ) -> None:
        self.client = client
        self.timeout_s = 60.0  # of every wait
        self._mocks = mocks
        self._skip = skip
        self._find = functools.partial(arguments.find, folders)
        self._events: list[EventView] = []
        self._cursor = client.events(limit=1).cursor
        self._explained: BaseException | None = None
        self._holding = Holding(client, is_live=mocks is None)

    @_terse
    def submit(
        self,
        points: Sequence[tuple[float, float] | str] | File,
        program: File | None = None,
        *,
        queue: Duration = 0,
        **keys: object,
    ) -> Outcome:
        """Takes points, for ten minutes by default, or a request file. `keys` override either.

        Each lease gets a fresh id unless `id` is given, so that tests can run again.
        """
        code = None
        data: dict[str, object] = {"points": points, "duration_s": 600}
        if isinstance(points, str | os.PathLike):
            template = read_request(self._find(Path(points)))
            code, data = template.code, template.model_dump(exclude={"program"})
        if program:
            code = read_program(self._find(Path(program)))
        given = dict(arguments.request_key(key, value) for key, value in keys.items())
        data = overridden(data, {"id": f"test-{secrets.token_hex(4)}", **given})
        request = validated(Request, data, "request").with_code(code)
        return self._holding.submit(request, arguments.seconds(queue), is_fresh="id" not in keys)

    def wait_until(
        self, condition: Callable[[], _Found | None], what: str = "the condition"
    ) -> _Found:
        """Returns the first true value of `condition`. An outage only takes of the time."""
        return self._wait(condition, what)

    def wait_for(self, lease: Outcome | str, state: str = "running") -> LeaseView:
        """Fails at once if the lease was rejected, or has ended in another state."""
        if state not in _STATES:
            raise ValueError(f"no lease is ever {state!r}; {names.advice(state, _STATES)}")
        name = arguments.id_of(lease)

        def reached() -> LeaseView | None:
            view = self.client.lease(name)
            if view.state == state or (state == "reserved" and view.reserved):
                return view
            if view.state.is_final:
                why = f"{view.reason}\n{gist(view.data.last_error)}".strip()
                self._fail(AssertionError, f"{name} is {view.state}, not {state}: {why}", name)
            return None

        return self._wait(reached, f"{name} to be {state}", name)

    def samples(self, lease: Outcome | str, at_least: int = 0) -> list[SampleView]:
        name, found, cursor = arguments.id_of(lease), list[SampleView](), 0

        def has_enough() -> bool:
            nonlocal cursor
            while (page := self.client.data(name, cursor)).samples:
                found.extend(page.samples)
                cursor = page.cursor
            return self._has_come(name, page, len(found), at_least, "samples")

        self._wait(has_enough, f"{at_least} samples of {name}", name)
        return found

    def files(self, lease: Outcome | str, at_least: int = 0) -> list[FileView]:
        name = arguments.id_of(lease)

        def has_enough() -> bool:
            page = self.client.data(name, PAST_THE_END)
            return self._has_come(name, page, page.totals.files, at_least, "files")

        self._wait(has_enough, f"{at_least} files of {name}", name)
        return list(self.client.files(name))

    @_terse
    def events(self, event: str | None = None, **fields: object) -> list[EventView]:
        """Those since the test began that have this name and these fields."""
        while (page := self.client.events(after=self._cursor)).events:
            self._events += page.events
            self._cursor = page.cursor
        if event in names.LOGGED_EVENTS:
            warnings.warn(names.unknown_event(event), stacklevel=2)
        # A live controller may be of a later release, with names of its own.
        elif (
            event and event not in names.KEPT_EVENTS and all(e.event != event for e in self._events)
        ):
            raise ValueError(names.unknown_event(event))
        wanted = arguments.event_filter(event, fields)
        found = [each for each in self._events if wanted.items() <= dict(each).items()]
        if not found:
            self._refuse_slips(wanted)
        return found

    def wait_for_event(self, event: str, **fields: object) -> EventView:
        if event in names.LOGGED_EVENTS:
            raise ValueError(names.unknown_event(event))
        wanted = arguments.event_filter(None, fields)
        what = " ".join([event, *(f"{key}={value!r}" for key, value in wanted.items())])
        name = next((each for each in self._holding.names if each == wanted.get("request")), None)
        return self._wait(
            lambda: self.events(event, **fields), what, name, arguments.event_filter(event, fields)
        )[0]

    def node(self, name: str) -> NodeView:
        nodes = {node.id: node for node in self.client.status().nodes}
        if name not in nodes:
            raise KeyError(f"no node has the id {name!r}; {names.advice(name, nodes)}")
        return nodes[name]

    @_terse
    def set_sensor(self, node: Nodes, name: str, value: object) -> None:
        """From now on: a number, a picture, a list of those, a function of (x, y, t), or a file.

        `node` is an id, a list of ids, or None for every node that has the sensor.
        """
        mocks = self._mocked("set a sensor")
        from controller.testbed.sensing import choice

        mocks.set_sensor(arguments.listed(node), name, choice(value, name, self._find))

    def fail_sensor(self, node: Nodes, name: str, reason: str = "Input/output error") -> None:
        self.set_sensor(node, name, OSError(reason))

    @_terse
    def hang_sensor(self, node: Nodes, name: str) -> None:
        """It never answers, so each reading fails when the agent gives up on it."""
        mocks = self._mocked("hang a sensor")
        from controller.testbed.sensing import hanging

        mocks.set_sensor(arguments.listed(node), name, hanging)

    @_terse
    def kill_node(self, name: str) -> None:
        self._mocked("kill a node").set_power(name, False)

    @_terse
    def revive_node(self, name: str) -> None:
        self._mocked("revive a node").set_power(name, True)

    @_terse
    def drain_battery(self, name: str, to_j: float = 0) -> None:
        """At 0 the node dies. Otherwise the controller learns of it from the next readings."""
        self._mocked("drain a battery").set_charge(name, to_j)

    @_terse
    def cut_link(self, name: str, neighbour: str | None = None) -> None:
        """The node runs on, unheard. On the radio, `neighbour` cuts only the link to that one."""
        self._mocked("cut a link").set_link(name, neighbour, 0)

    @_terse
    def set_link_quality(self, name: str, quality: float, neighbour: str | None = None) -> None:
        """The share of frames that arrive each way or, on MQTT, of messages."""
        if isinstance(quality, str) or not 0 <= quality <= 1:
            raise ValueError(f"a link's quality is from 0 to 1, not {quality!r}")
        self._mocked("spoil a link").set_link(name, neighbour, quality)

    @_terse
    def mend_link(self, name: str, neighbour: str | None = None) -> None:
        self._mocked("mend a link").set_link(name, neighbour, None)

    @_terse
    def advance(self, duration: Duration) -> None:
        """Leases and batteries jump ahead by seconds, or by text such as "5h". Programs do not."""
        if lack := self._mocked("advance time").advance(
            arguments.seconds(duration), self.timeout_s
        ):
            waited = f"after {self.timeout_s:g} s {lack}"
            warnings.warn(f"time jumped before the site had settled: {waited}", stacklevel=2)

    def close(self) -> None:
        self._holding.close()
        if self._mocks:
            self._mocks.raise_fault()

    def _wait(
        self,
        condition: Callable[[], _Found | None],
        what: str,
        lease: str | None = None,
        event: Mapping[str, object] = {},
    ) -> _Found:
        deadline = time.monotonic() + self.timeout_s
        while True:
            if self._mocks:
                self._mocks.raise_fault()
            try:
                if found := condition():
                    return found
                outage = ""
            except UnavailableError as error:
                outage = f"; {error}"
            if time.monotonic() > deadline:
                waited = f"waited {self.timeout_s:g} s for {what}{outage}"
                self._fail(TimeoutError, waited, lease, event)
            time.sleep(_POLL_S)

    def _refuse_slips(self, wanted: Mapping[str, object]) -> None:
        for key in wanted:
            if (meant := names.meant_field(key)) and all(key not in dict(e) for e in self._events):
                raise ValueError(f"events have no field {key!r}; did you mean {meant!r}?")
        if self._mocks and isinstance(node := wanted.get("node"), str):  # a live site may gain it
            self._mocks.require_node(node)

    def _has_come(self, name: str, page: DataPage, count: int, wanted: int, what: str) -> bool:
        if count < wanted and page.state is LeaseState.FAILED:
            self._fail(AssertionError, f"{name} has failed: {gist(page.totals.last_error)}", name)
        is_complete = page.complete and "complete" in page.model_fields_set  # and is no guess
        if count < wanted and is_complete and page.state is not LeaseState.EXPIRED:
            self._fail(
                TimeoutError, f"{name} is {page.state}, with {count} of {wanted} {what}", name
            )
        return count >= wanted

    def _fail(
        self, kind: type[Exception], text: str, lease: str | None, event: Mapping[str, object] = {}
    ) -> NoReturn:
        self._explained = kind(f"{text}\n\n{self._describe(lease, event)}".strip())
        raise self._explained

    def _explain(self, error: BaseException) -> str:
        """For the plugin, below a test that has failed in any other way."""
        return "" if error is self._explained else self._describe(None, {})

    def _describe(self, lease: str | None, event: Mapping[str, object]) -> str:
        leases = [lease] if lease else self._holding.names
        try:
            text = explanation(self.client, leases, self.events(), event)
        except Exception as error:  # the test may have patched anything, and must be reported
            text = f"The testbed can tell no more: {error}"
        return "\n".join([*(self._mocks.unread_sensors() if self._mocks else ()), text])

    def _mocked(self, action: str) -> "Mocks":
        if self._mocks is None:
            self._skip(f"needs mocked nodes to {action}")
        return self._mocks
