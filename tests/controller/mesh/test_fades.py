import pytest

from controller.model.mesh import Mesh
from controller.model.network import Network
from controller.service.mesh.fades import Fades
from controller.testbed.rehearsal import rehearsal
from tests.support.buildings import close_together, table

CHAIN = table(("s", "a", 0.8), ("a", "b", 0.85), ("b", "c", 0.8), ("a", "d", 0.75))


@pytest.mark.parametrize("seed", range(3))
def test_a_fading_chain_delivers_its_grant_once_it_has_measured_its_fades(events, seed):
    with rehearsal(close_together("sabcd").with_module("slip"), CHAIN, seed, fade_s=2) as rehearsed:
        mesh = rehearsed.rig.controller.mesh
        assert rehearsed._pass(1800, "fading", until=lambda: mesh.current().fade_s)
        result = rehearsed.run(600)
    assert result.delivered >= 0.99
    assert (result.leases, result.degraded) == (4, [])
    # On one seed, the fades of three hops add up to a silence: see "Fades" in docs/radio.md.
    assert result.falsely_offline in ([], ["c"] * (seed == 2))
    assert 1 < result.fade_s < 4


def test_the_figure_survives_a_restart(formed):
    rig = formed([("s", "a", 0.7), ("s", "b", 0.7), ("s", "c", 0.7)], "sabc")
    assert rig.controller.mesh.current().fade_s == 0
    rig.radios.air.fade_s = 2
    rig.until(lambda: rig.controller.bookings.ledger.network.mesh.fade_s, 900)
    rig.run(1)
    before_s = rig.controller.bookings.ledger.network.mesh.fade_s
    rig.stop_controller()
    rig.start_controller()
    assert rig.controller.mesh.current().fade_s == before_s


def test_fades_favour_clear_links_and_lower_the_grant_of_others():
    links = table(("s", "a", 1), ("a", "b", 1), ("s", "b", 0.82), ("s", "c", 0.8))
    site = close_together("sabc").with_link_table(links)
    still, fading = Network(site), Network(site, mesh=Mesh(fade_s=2))
    assert (still.radio_parents["b"], fading.radio_parents["b"]) == ("s", "a")
    assert fading.airtime.peaks[[1, 3]] / still.airtime.peaks[[1, 3]] == pytest.approx([1, 1.288])
    assert (still.heartbeat_s, fading.heartbeat_s) == (5, 12)


def test_the_figure_needs_recurring_fades_and_holds_still(events):
    fades, radios = Fades(0), list("abcdef")

    def after(**reports):
        for node, lengths_s in reports.items():
            fades.take(node, lengths_s)
        fades.review(radios)
        return fades.mean_s

    assert after(**dict.fromkeys(radios, (8,))) == 0  # their parent restarted
    assert after(a=(1, 2, 3), b=(2, 2, 2)) == 2
    assert after(b=(3, 3, 3)) == 2
    assert after(a=(), b=()) == 0


def test_a_few_radios_of_many_do_not_make_a_site_fade():
    fades, radios = Fades(0), [f"n{number}" for number in range(40)]
    for radio in radios[:3]:
        fades.take(radio, [3, 3, 3])
    assert not fades.review(radios)
    fades.take(radios[3], [3, 3, 3])
    assert (fades.review(radios), fades.mean_s) == (True, 3)
