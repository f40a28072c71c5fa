import pytest

from tests.support.buildings import DIAMOND, close_together, table


@pytest.fixture
def formed(make_rig):
    def form(links=DIAMOND, names="sabcd", known=None, **options):
        rig = make_rig(close_together(names).with_link_table(known), air=table(*links), **options)
        rig.until(lambda: not rig.controller.mesh.is_surveying)
        rig.run(5)
        rig.events.clear()
        return rig

    return form
