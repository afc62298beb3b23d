import gzip

import networkx as nx
import pytest

import torchpenal as tp
from tests.support import assert_close, metropolis
from torchpenal.network import files

TOWNS = ["Oslo", "Bodø", "Mo i Rana"]
GML = """# three towns
Creator "a [tool]"
graph [ label "North"
  node [ id 7 label "Oslo" graphics [ id 1 label "red" ] ]
  node [ id 3 label "Bod&#248;" ]
  node
  [ id 5 label "Mo i Rana" ]
  edge [ source 7 target 3 ] edge [ source 3 target 7 ]
  edge [ source 3 target 5 value 2.5 ] edge [ source 5 target 5 ]
]"""
GRAPHML = """<?xml version="1.0" encoding="utf-8"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
<key id="a" for="node" attr.name="label"/><key id="b" for="edge" attr.name="label"/>
<graph edgedefault="directed">
<edge source="x" target="y"><data key="b">fibre</data></edge>
<node id="x"><data key="a">Oslo</data></node>
<node id="y"><data key="a">Bodø</data></node>
<node id="z"><data key="a">Mo i Rana</data></node>
<edge source="x" target="y"/><edge source="z" target="y"/><edge source="z" target="z"/>
</graph></graphml>"""
CSV = "source,target\nOslo,Bodø\nBodø,Mo i Rana\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "network"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return tp.Network.read(path, **options)

    return read


def assert_path(network, names):
    assert network.names == names
    assert_close(network.matrix(), metropolis(nx.path_graph(len(names))))


@pytest.mark.parametrize("text", [GML, GRAPHML, CSV], ids=["gml", "graphml", "csv"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_every_format_gives_the_same_network(read, text, encoding, pack):
    assert_path(read(pack(text.replace("\n", "\r\n").encode(encoding))), TOWNS)


def test_a_code_page_is_declared_given_or_guessed_aloud(read):
    assert_path(read(GRAPHML.replace("utf-8", "ISO-8859-1").encode("latin-1")), TOWNS)
    assert_path(read(CSV.encode("cp865"), encoding="cp865"), TOWNS)
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert_path(read(CSV.encode("cp1252")), TOWNS)


@pytest.mark.parametrize("write", [nx.write_gml, nx.write_graphml, nx.write_edgelist])
def test_files_from_networkx_keep_their_rows(tmp_path, write):
    graph = nx.Graph(list(nx.karate_club_graph().edges)[::-1])
    nx.set_edge_attributes(graph, 2, "weight")
    nx.set_edge_attributes(graph, "a, b", "note")
    write(graph, tmp_path / "club")
    network = tp.Network.read(tmp_path / "club")
    assert network.names == [str(k) for k in range(34)]
    assert_close(network.matrix(), metropolis(graph))


@pytest.mark.parametrize(
    "text",
    [
        "Oslo\tBodø\nBodø\tMo i Rana",
        'Oslo Bodø # by air\n\n% note\nBodø  "Mo i Rana"\n',
        "Oslo;Bodø;0,5\nBodø;Mo i Rana;1,5\n;;\n",
        "Oslo | Bodø\nBodø | Mo i Rana\nMo i Rana | Bodø\nOslo | Oslo",
        ",km,From,To\n0,9,Oslo,Bodø\n1,4,Bodø,Mo i Rana",
        "sep=;\nfra;til;km\nOslo;Bodø;9\nBodø;Mo i Rana;4",
        '"source", "target"\n"Oslo", "Bodø"\nsource,target\nBodø,Mo i Rana',
    ],
)
def test_edge_lists_are_read_as_people_save_them(read, text):
    assert_path(read(text), TOWNS)


@pytest.mark.parametrize(
    "text",
    [
        "2 1\n1\t0",
        "u,v\n2,1\n0,1",
        "2 1 0,5\n0 1 1,5",
        "2 1 0.5\n0 1",
        "2.000e+00 1.000e+00\n0.000e+00 1.000e+00",
    ],
)
def test_numbered_nodes_are_those_rows(read, text):
    assert_path(read(text), ["0", "1", "2"])


def test_other_integers_are_in_numeric_order(read):
    assert_path(read("10 2\n2 1"), ["1", "2", "10"])


def test_missing_and_repeated_labels_give_unique_names(read):
    labels = ['label "A"', 'label "A"', "", 'label "A (0)"']
    nodes = " ".join(f"node [ id {k} {label} ]" for k, label in enumerate(labels))
    edges = " ".join(f"edge [ source {k} target {k + 1} ]" for k in range(3))
    assert_path(read(f"graph [ {nodes} {edges} ]"), ["A (0) (0)", "A (1)", "2", "A (0)"])


def test_options_settle_what_is_in_doubt(read):
    assert_path(read("left,right\na,b\nb,c", header=True), ["a", "b", "c"])
    assert_path(read("from,to\na,b\nb,c", header=False, largest_component=True), ["a", "b", "c"])
    assert_path(read("a b 0,5\nb c 1,5", separator=" "), ["a", "b", "c"])
    assert_path(read("a:b\nb:c", separator=":"), ["a", "b", "c"])


def test_a_network_in_pieces_is_refused_unless_the_largest_is_asked_for(read):
    text = "0 2\n1 3\n3 5\n4 4"
    with pytest.raises(ValueError, match="3 components, of sizes 3, 2 and 1.*largest_component="):
        read(text)
    assert_path(read(text, largest_component=True), ["1", "3", "5"])


def test_the_options_of_a_network_apply(read):
    options = {"weights": "max_degree", "link_failure": 0.3, "agent_dropout": 0.1, "seed": 4}
    graph = nx.lollipop_graph(4, 4)
    found = read("\n".join(nx.generate_edgelist(graph)), **options)
    expected = tp.Network(graph, **options)
    for network in (found, expected):
        network.begin_round(3)
    assert_close(found.matrix(), expected.matrix())


@pytest.mark.parametrize(
    "content, message",
    [
        ("# nothing\n", "no nodes"),
        ("source,target\n", "no nodes"),
        ("left,right\na,b\nb,c", "line 1.*header=True or header=False"),
        ("id,u,v\n0,1,2\n1,2,3", "Name the two ends' columns"),
        ("Our links\n" + CSV, "line 1.*start it with '#'"),
        ("a b 0,5\nb c 1,5", "separator=' '"),
        ("a,b\nb,\nb,c", "line 2.*two ends"),
        ("Oslo Bodø\nBodø Mo i Rana", "line 2.*quote names"),
        ('a,b\nb,"c', "line 2.*quote is not closed"),
        ("0 1 2 3\n1 2\n2 3", "line 1.*one link"),
        ("0 1 1\n1 0 1\n1 1 0", "like a matrix"),
        ('{"nodes": [], "links": []}', "JSON"),
        (GML[:-1], "cut short"),
        (GML.replace("id 3", "id 7"), "two nodes have the id '7'"),
        (GML.replace("source 7", "source 8"), "ends at '8'"),
        (GML.replace("source 7", ""), "edge number 1 in the file has no source"),
        (GML.replace('"Oslo"', '"Oslo'), "Check the quotes"),
        (GML + "\n" + GML, "2 graphs"),
        (GRAPHML[:-5], "line 10 is not well-formed"),
        (GRAPHML.replace("</graph>", "<hyperedge/></graph>"), "hyperedge"),
        ("<?xml version='1.0'?><gexf/>", "root <gexf>"),
        (gzip.compress(CSV.encode(), mtime=0)[:-9], "gzip file is damaged"),
        (b"PK\x03\x04", "archive"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_a_faulty_file_is_refused_with_its_cause(read, content, message):
    with pytest.raises(ValueError, match=f"^network: .*{message}"):
        read(content)


def test_options_of_edge_lists_are_not_ignored_elsewhere(read):
    with pytest.raises(ValueError, match="are for edge lists"):
        read(GML, header=True)


@pytest.mark.parametrize(
    "doctype", ['[<!ENTITY town "Oslo">]', '[<!ENTITY town SYSTEM "{uri}">]', 'SYSTEM "{uri}"']
)
def test_entities_are_neither_expanded_nor_fetched(read, tmp_path, doctype):
    other = tmp_path / "towns.dtd"
    other.write_text('<!ENTITY town "Oslo">')
    declared = f"?><!DOCTYPE graphml {doctype.format(uri=other.as_uri())}>"
    with pytest.raises(ValueError, match="entit"):
        read(GRAPHML.replace("?>", declared).replace("Oslo", "&town;"))


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_size_limit_counts_unpacked_bytes(read, monkeypatch, pack):
    monkeypatch.setattr(files, "MAX_BYTES", 400)
    assert_path(read(pack(b"0 1\n" * 100)), ["0", "1"])
    with pytest.raises(ValueError, match="more than the limit"):
        read(pack(b"0 1\n" * 101))
