"""The driver for Digi's XBee 802.15.4 modules: Series 1, S2C and XBee 3."""

from node_agent.clock import Clock
from node_agent.radio import xbee_api as api
from node_agent.radio.interface import Port, RadioSettings
from node_agent.radio.serial_driver import Dialogue, ModuleError, SerialDriver, Wait

_GUARD_S = 1.2  # the factory's second of silence around `+++`, and a margin
_OK = b"OK\r"
_MAX_AT_ID = 15  # leaves the frames about `AP` free of escapes, so that they work in API mode 1
_CHANNEL_BUSY = 2
_BUSY_RETRIES = 3
_BAD_COMMAND = 2
_RESETS = (b"\x00", b"\x01")  # by power or pin, and by the watchdog


class XBee(SerialDriver):
    kind = "xbee"
    transmissions = 4

    def __init__(self, clock: Clock, port: Port, settings: RadioSettings) -> None:
        super().__init__(clock, port, settings)
        self._parser = api.XBeeParser()
        self._text = b""  # the last bytes, while a text command waits for its answer
        self._baud = settings.baud
        self._unsaved = False  # outlasts a set-up that was cut short
        self._is_found = False
        self._at_id = 0
        self._request = b""
        self._retries_left = 0

    @property
    def _answer_s(self) -> float:
        """The reply timeout. A command and its reply may each wait behind a full buffer."""
        return 0.4 + 5000 / self._baud

    def _transmit(self, neighbour: int, payload: bytes) -> None:
        self._request, self._retries_left = neighbour.to_bytes(2) + b"\0" + payload, _BUSY_RETRIES
        self._try()

    def _try(self) -> None:
        frame_id = self._await_status(self._answer_s)
        self._port.write(api.encode(bytes([api.SEND_16, frame_id]) + self._request))

    def _on_bytes(self, chunk: bytes) -> None:
        if self._prefix == _OK:
            self._text = self._text[-2:] + chunk
            if _OK in self._text:
                self._offer(_OK)
        for frame in self._parser.feed(chunk):
            if frame[0] == api.AT_REPLY and len(frame) >= 5:
                self._offer(frame)
            elif frame[0] == api.MODEM_STATUS and frame[1:] in _RESETS and self._is_found:
                self._is_found = False
                self._lose("the module was reset")
            elif self.is_ready:
                self._on_report(frame)

    def _on_report(self, frame: bytes) -> None:
        if frame[0] == api.RECEIVED_16 and len(frame) >= 5:
            if not frame[4] & 0x04:  # not a broadcast to all PANs
                self._on_frame(int.from_bytes(frame[1:3]), frame[5:])
        elif frame[0] == api.SEND_STATUS and len(frame) == 3 and frame[1] == self._awaited_id:
            if frame[2] == _CHANNEL_BUSY and self._retries_left:  # no fault of the neighbour's
                self._retries_left -= 1
                self._try()
            else:
                self._finish(frame[2] == 0)

    def _set_up(self) -> Dialogue[None]:
        self._is_found = False
        yield from self._find()
        self._is_found = True  # from here on, a reset undoes our work
        own = self._settings
        # `MM` 2 is plain 802.15.4 with ACKs. Encryption, or another `AO`, would change the type
        # of the frames that we receive.
        wanted = {"AP": 2, "MM": 2, "EE": 0, "AO": 2}
        # As it leaves the factory, a module repeats a frame with no backoff, and so into the same
        # collision, and defers only to senders a few metres away.
        wanted |= {"RN": 3, "CA": 0x50}
        wanted |= {"CH": own.channel, "ID": own.pan_id, "MY": own.address}
        for name, value in wanted.items():
            status, present = yield from self._ask_with_retries(name)
            if status == _BAD_COMMAND and name == "AO":  # only an XBee 3 has it
                continue
            if status or present != value:
                self._unsaved = True
                yield from self._command(name, value)
        if self._baud != own.baud:
            self._unsaved = True
            code = api.BAUDS.index(own.baud) if own.baud in api.BAUDS else own.baud
            yield from self._command("BD", code)  # answered at the old rate
            self._set_baud(own.baud)
            yield Wait(0.1)
        if self._unsaved:
            yield from self._command("WR")  # last, so that only a rate that works is kept
            self._unsaved = False

    def _set_channel(self, channel: int) -> Dialogue[bool]:
        status, _ = yield from self._ask_with_retries("CH", channel)
        return not status

    def _check(self) -> Dialogue[None]:
        if (yield from self._ask_with_retries("MY")) != (0, self._settings.address):
            raise ModuleError("the module lost its settings")

    def _find(self) -> Dialogue[None]:
        """Find the module's baud rate, set the port to it, and put the module in API mode.

        A new module is in transparent mode, so it sends the first probes over the air as data.
        """
        wanted = self._settings.baud
        if (yield from self._probe(wanted)):
            return
        for baud in api.FACTORY_BAUD, wanted:  # the latter again, for a port that was slow to open
            if (yield from self._probe(baud)):
                return
            yield Wait(_GUARD_S)
            if (yield from self._send_text(b"+++", _GUARD_S)) and (
                yield from self._send_text(b"ATAP2\r")
            ):
                self._unsaved = True
                yield from self._send_text(b"ATCN\r")
                return
        for baud in reversed(api.BAUDS):  # it may have served a site with another rate
            if (yield from self._probe(baud)):
                return
        raise ModuleError("no XBee answers")

    def _probe(self, baud: int) -> Dialogue[bytes | None]:
        self._set_baud(baud)
        return (yield from self._ask("AP"))

    def _set_baud(self, baud: int) -> None:
        self._baud = baud
        self._port.set_baud(baud)

    def _send_text(self, text: bytes, extra_s: float = 0) -> Dialogue[bytes | None]:
        self._text = b""
        self._port.write(text)
        return (yield Wait(extra_s + self._answer_s, _OK))

    def _ask(self, name: str, value: int | None = None) -> Dialogue[bytes | None]:
        self._at_id = self._at_id % _MAX_AT_ID + 1
        question = bytes([self._at_id]) + name.encode()
        argument = b"" if value is None else value.to_bytes((value.bit_length() + 7) // 8 or 1)
        self._port.write(api.encode(bytes([api.AT]) + question + argument))
        return (yield Wait(self._answer_s, bytes([api.AT_REPLY]) + question))

    def _ask_with_retries(self, name: str, value: int | None = None) -> Dialogue[tuple[int, int]]:
        """Returns the reply's status and value."""
        for _ in range(3):
            if reply := (yield from self._ask(name, value)):
                return reply[4], int.from_bytes(reply[5:])
        raise ModuleError("the module does not answer")

    def _command(self, name: str, value: int | None = None) -> Dialogue[None]:
        status, _ = yield from self._ask_with_retries(name, value)
        if status:
            raise ModuleError(
                f"the module refuses AT{name}{'' if value is None else f' {value:X}'}"
            )
