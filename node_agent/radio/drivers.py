"""The drivers by name."""

from node_agent.clock import Clock
from node_agent.radio.interface import Port, RadioSettings
from node_agent.radio.serial_driver import SerialDriver
from node_agent.radio.slip_radio import SlipRadio
from node_agent.radio.xbee import XBee

_DRIVERS: dict[str, type[SerialDriver]] = {"xbee": XBee, "slip": SlipRadio}


def make_radio(kind: str, clock: Clock, port: Port, settings: RadioSettings) -> SerialDriver:
    """A `Radio` that also tells whether it `is_ready`."""
    return _DRIVERS[kind](clock, port, settings)
