"""The time from one change of batteries to the next."""

from typing import NamedTuple, Self

from controller.model.site import Site


class Season(NamedTuple):
    start_s: float = 0.0
    service_s: float | None = None  # when the batteries are next changed, if that is planned

    def on(self, site: Site) -> Self:
        """With no date of its own, it lasts the site's interval."""
        if self.service_s is not None or site.service_interval_h is None:
            return self
        return self._replace(service_s=self.start_s + 3600 * site.service_interval_h)
