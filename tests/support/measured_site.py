"""A site with a links file, for what shows link quality."""

from tests.support.sites import FORK, site, write_site


def write_measured_site(folder):
    """`b` sends through `a`, and has only a weak link of its own to the sink. `far` is on IP."""
    rows = ["s,a,1", "a,s,0.9", "a,b,1", "b,a,1", "s,b,0.6", "b,s,0.6"]
    (folder / "links.csv").write_text("\n".join(["src,dst,pdr", *rows]))
    keys = {"nodes": {"far": {"link": "ip"}}, "radio": {"links": "links.csv"}}
    return write_site(folder / "site.toml", site(FORK | {"far": (90, 0)}, **keys))
