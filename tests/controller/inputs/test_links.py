import asyncio
import gzip

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from controller.errors import InputError
from controller.inputs.files import read_site
from controller.inputs.links import links_csv, read_links, read_links_by_channel
from controller.inputs.text import read_packed_text
from controller.inputs.writing import site_toml
from controller.model.fields import checked_name
from controller.service import site_watch
from tests.support.sites import chain, site, write_site

PLAIN = "src,dst,pdr,rssi_dbm\ns,a,0.85,-70.5\na,s,1,\n"
TABLE = {("s", "a"): (0.85, -70.5), ("a", "s"): (1, None)}
K7 = '{"location": "lab", "channels": [11, 12]}\ndatetime,src,dst,channel,mean_rssi,pdr,tx_count\n'


@pytest.fixture
def read(tmp_path, events):
    def read(content, described=None):
        path = tmp_path / "links.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_links(path, described or chain(2))

    return read


def trace(*rows):
    return K7 + "".join(f"2024-05-06 {row}\n" for row in rows)


def ratios(table):
    return {src + dst: round(each.pdr, 6) for (src, dst), each in table.items()}


def named(*ids):
    return site(dict.fromkeys(ids, (0, 0)))


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.replace("\n", "\r\n").encode("utf-16"),
        gzip.compress(PLAIN.encode("utf-8-sig"), mtime=0),
        "From;To;PRR;Mean RSSI (dBm)\ns;a;0,85;\u221270,5\na;s;1;n/a\n",
        'source,destination,pdr,rssi\ns,a,"0,85",-70.5 dBm\na,s,100 %\n',
        "rssi\tPDR (%)\trx_node\ttx_node\n-70.5\t85\ta\ts\n\t100\ts\ta\n",
        "src  dst  pdr [%]  rssi\ns    a    85  -70.5\na    s    100\n",
        "sep=|\nSurvey, May\n\nsrc|dst|pdr_percent|rssi\n|||\ns|a|85|-70.5\n# ok\na|s|100|\n",
        "# src dst pdr, as measured\n# dst,src,pdr,rssi\na,s,0.85,-70.5\ns,a,1,\n",
        "src,dst,pdr,rssi\ns,a,0.85,-70.5,\nsrc,dst,pdr,rssi\na,s,1,,\n",
        "src,dst,ch,pdr,rssi\ns,a,11,0.1,-90\ns,a,12,0.85,-70.5\na,s,,1,\n",
        "src,dst,pdr,rssi,date\ns,a,0.85,-70.5,6/5/24\na,s,1,0,7/5/24\n",
    ],
)
def test_a_file_is_read_however_it_was_saved(read, events, content):
    assert read(content) == TABLE
    assert events == []


@pytest.mark.parametrize(
    ("content", "event", "line", "reason"),
    [
        ("s,a,0.85,-70.5\na,s,1\n", "assumed", 1, "no header"),
        ("The survey of last May\ns a 85% -70,5\na s 1\n", "left_out", 1, "title"),
        (PLAIN + "s,a,0.85,-70.5\n", "left_out", 4, "repeats"),
        ("Our survey of May 2024\ns\t\ta\t0.85\t-70.5\na\t\ts\t1\n", "left_out", 1, "title"),
        (PLAIN + "s,s,1\n", "left_out", 4, "itself"),
        (PLAIN + "#s,b,1\n", "left_out", 4, "comment"),
        (PLAIN.replace(",1,", ",1.02,"), "assumed", 3, "over 1"),
        (PLAIN.replace("s,a", "S,a"), "assumed", 2, "case"),
        ("s,b,1,-70\n" + PLAIN, "left_out", 1, "above the header"),
        (PLAIN.replace("rssi_dbm", "rssi_dbm,lqi,note"), "left_out", 1, "used: 'lqi', 'note'"),
        (",src,dst,pdr,rssi\n0,s,a,0.85,-70.5\n1,a,s,1,\n", "left_out", 1, "used: column 1"),
    ],
)
def test_nothing_is_assumed_or_left_out_in_silence(read, events, content, event, line, reason):
    assert read(content) == TABLE
    assert (events[0]["event"], events[0]["line"]) == (f"links.{event}", line)
    assert reason in events[0]["reason"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "holds no links"),
        ("src,dst,pdr\n", "holds no links"),
        (PLAIN + "s,b,85\n", "line 4: pdr '85' is not from 0 to 1; for a percentage"),
        (PLAIN + "s,b,1.3\n", "line 4: pdr '1.3' is not from 0 to 1"),
        (PLAIN + "s,b,-0.1\n", "line 4: pdr '-0.1' is not from 0 to 1"),
        (PLAIN + "s,b,185%\n", "line 4: pdr '185%' is not from 0% to 100%"),
        (PLAIN + "s,b,nan\n", "line 4: pdr 'nan' is not a number"),
        (PLAIN + "s,b\n", "line 4: pdr is empty"),
        (PLAIN + "s,,1\n", "line 4: dst is empty beside 's'"),
        (PLAIN + "s,b,0,85\n", "line 4: rssi_dbm '85' .* decimal comma"),
        (PLAIN + "s,b,0,85,-70\n", "line 4: 5 cells .* decimal comma"),
        ("src,dst,pdr,note\ns,a,0,85,\na,s,1,\n", "line 2: 5 cells .* decimal comma"),
        (PLAIN + 's,"b,1\na,b,1\n', "line 4: a quotation mark is not closed"),
        (PLAIN + "s,a,0.5\n", "line 4: the link from 's' to 'a' is on line 2 too"),
        ("src,dst,pdr %\ns,a,0.85\n", "line 2: the heading says percent"),
        ("src,dst,loss\ns,a,0.1\n", "line 1: cannot tell which columns hold pdr, .*'loss'"),
        ("s,a,1,-70,12\n", "line 1: cannot tell which columns"),
        ("from,to,prr,delivery\ns,a,1,1\n", "line 1: both 'prr' and 'delivery' could be pdr"),
        ("src,dst,pdr\ns,aa,1\n", "no row links .* line 2 has 'aa', and the nearest id is 'a'"),
        (trace("10:00,s,a,11,,1,9", "10:00,s,a,[14;15],,1,9"), "no .* 12; it has 11, 14, 15"),
        (trace("10:00,s,,12,,1,9", "10:00,s,,11,,1,9"), "holds no links; line 3: .* no dst"),
        (trace("10:00,s,a,x,,1,9"), "line 3: channel 'x'"),
        (trace("10:00,s,a,12,,1,-9"), "line 3: tx_count '-9'"),
        (trace("10:00,s,a,12,,70.5,9"), "line 3: pdr '70.5'"),
        (K7 + "5/6/24 10:00,s,a,12,,1,9\n", "line 3: the time '5/6/24 10:00'"),
        (gzip.compress(PLAIN.encode(), mtime=0)[:-9], "cannot unpack"),
    ],
)
def test_a_mistake_is_named(read, content, message):
    with pytest.raises(InputError, match=f"links.csv: {message}"):
        read(content)


def test_unpacking_is_bounded(tmp_path):
    (path := tmp_path / "links.gz").write_bytes(gzip.compress(b"a" * 5000))
    with pytest.raises(InputError, match="unpacks to more than the limit of 1,000 bytes"):
        read_packed_text(path, 1000)


def test_unknown_ids_and_unmeasured_nodes_get_a_warning_each(read, events):
    others = "".join(f"s,b{number},1\n" for number in range(30))
    assert read(PLAIN + others, chain(4, nodes={"c": {"link": "ip"}})) == TABLE
    unknown, unmeasured = events
    assert unknown["event"] == "links.unknown_ids"
    assert (unknown["count"], unknown["line"], unknown["nearest"]) == (30, 4, "b")
    assert unknown["ids"] == [f"b{number}" for number in range(10)]
    assert (unmeasured["event"], unmeasured["nodes"]) == ("links.unmeasured", ["b"])


def test_a_file_of_ways_up_gets_the_ways_down_with_a_warning(read, events):
    table = read("src,dst,pdr\na,s,0.9\nb,a,0.8\nc,b,0.7\nb,c,0\nd,c,1\nc,d,0\n", chain(5))
    assert ratios(table).items() > {("sa", 0.9), ("ab", 0.8), ("cb", 0.7), ("bc", 0), ("cd", 0)}
    assert [(each["event"], each["count"]) for each in events] == [("links.one_way", 2)]


def test_in_a_file_with_both_ways_a_missing_one_was_not_heard(read, events):
    assert set(ratios(read(PLAIN + "b,a,1\n", chain(3)))) == {"sa", "as", "ba"}
    assert not events


def test_each_channel_of_a_trace_can_be_read(tmp_path):
    rows = ["10:00,s,a,11,,0.5,100", "10:00,s,a,[12;13],,0.9,100", "10:01,a,s,11-13,,1,100"]
    (path := tmp_path / "links.k7").write_text(trace(*rows))
    tables = read_links_by_channel(path, chain(2))
    assert [ratios(tables[channel]).get("sa") for channel in range(11, 15)] == [0.5, 0.9, 0.9, None]


def test_a_row_for_a_channel_that_no_radio_has_is_named(read, events):
    read(trace("10:00,s,a,12,,0.5,100", "10:00,a,s,12,,1,100", "10:00,a,s,27,,1,100"))
    assert [(each["line"], each["reason"]) for each in events] == [
        (5, "its channel is not one of 11 to 26")
    ]


def test_an_id_is_matched_loosely_only_where_one_node_fits(read):
    table = read("src,dst,pdr\n1.0,2.0,1\n1,AB,1\n1,Ab,0.5\n", named("1", "2", "ab", "Ab"))
    assert ratios(table) == {"12": 1, "21": 1, "1Ab": 0.5, "Ab1": 0.5}


def test_a_trace_is_averaged_by_frames_on_the_sites_channel(read):
    table = read(
        trace(
            "10:00:00,s,a,12,-60,1.03,100",
            "10:00:20,s,a,11,-90,0.1,100",
            "10:10:00,s,a,[11;12],-70,0.5,200",
            "10:20:00,s,a,,None,0.0,100",
            "10:30:00,s,,12,-50,1,100",
            "10:40:00,a,s,11-26,,0.25,100",
        )
    )
    assert table == {("s", "a"): (0.5, -65), ("a", "s"): (0.25, None)}


@pytest.mark.parametrize("order", [list, reversed])
def test_a_link_that_a_round_lacks_was_not_heard(read, order):
    rows = [
        "10:00:00,s,a,12,,1,100",
        "10:00:07,s,b,12,,0.8,100",  # the same burst, first heard later
        "10:00:20,s,a,12,,1,100",
        "10:10:00,s,stranger,12,,1,200",
        "10:20:00,a,s,12,,0.9,100",
    ]
    assert ratios(read(trace(*order(rows)), chain(3))) == {"sa": 0.5, "sb": 0.2, "as": 0.9}


def test_only_a_survey_has_rounds(read):
    reports = trace("10:00,s,a,,,1,40", "10:15,s,a,,,0.5,10", "10:30,s,b,,,0.8,7")
    listed = "src,dst,pdr,date\ns,a,1,Monday\ns,a,0.8,Tuesday\ns,b,0.8,Tuesday\n"
    for content in reports, listed:
        assert ratios(read(content, chain(3))).items() > {("sa", 0.9), ("sb", 0.8)}


def is_id(text):
    try:
        return checked_name(text) == text
    except ValueError:
        return False


IDS = st.one_of(
    st.sampled_from(["src", "dst", "pdr", "%a", "1", "1.0", "nan", "sep=;", '{"a"', "'a"]),
    st.text("aA1%\"',;| {=é", min_size=1, max_size=6).filter(is_id),
)


@given(st.dictionaries(st.tuples(IDS, IDS), st.floats(0, 1), min_size=1, max_size=4))
def test_what_is_written_is_read_back(tmp_path_factory, links):
    assume(all(src != dst for src, dst in links))
    links = {(dst, src): 0 for src, dst in links} | links
    path = tmp_path_factory.getbasetemp() / "written.csv"
    path.write_text(links_csv((*pair, pdr) for pair, pdr in links.items()), encoding="utf-8")
    table = read_links(path, named(*(node for pair in links for node in pair)))
    assert table == {pair: (pdr, None) for pair, pdr in links.items()}


def test_a_site_file_names_its_links_from_its_own_folder(tmp_path):
    (tmp_path / "lab").mkdir()
    path = tmp_path / "lab/site.toml"
    path.write_text(site_toml(chain(2, radio={"links": "..\\may.csv"})))
    with pytest.raises(InputError, match=r"site.toml: radio.links \(at line \d+\): .*cannot read"):
        read_site(path)
    (tmp_path / "may.csv").write_text(PLAIN)
    assert read_site(path).link_table == TABLE
    with pytest.raises(InputError, match=r"radio\.links .*must be the name of a file"):
        read_site(write_site(path, chain(2, radio={"links": "a\0"})))


def test_the_watcher_follows_the_links_file(tmp_path, events, monkeypatch):
    monkeypatch.setattr(site_watch, "_LOOK_S", 0.01)
    path = write_site(tmp_path / "site.toml", chain(2, radio={"links": "may.csv"}))
    (tmp_path / "may.csv").write_text(PLAIN)

    async def watch():
        edits = site_watch.edits(path)
        first = await anext(edits)
        (tmp_path / "may.csv").write_text(PLAIN.replace("0.85", "0.5"))
        second = await anext(edits)
        assert second != first
        assert second.link_table["s", "a"].pdr == 0.5
        write_site(path, chain(2, radio={"links": "june.csv"}))
        assert "june.csv" in str(await anext(edits))
        (tmp_path / "june.csv").write_text(PLAIN)
        assert (await anext(edits)).link_table == TABLE

    asyncio.run(asyncio.wait_for(watch(), 20))


def test_a_pdr_that_a_decimal_comma_may_have_split_is_pointed_out(read, events):
    assert ratios(read("src,dst,pdr,note\ns,a,1,\na,s,0,97\n")) == {"sa": 1, "as": 0}
    (warning,) = (each for each in events if each["event"] == "links.assumed")
    assert (warning["line"], "write a point" in warning["reason"]) == (3, True)
