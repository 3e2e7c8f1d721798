import json

import jax
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from jaxrbm import RBM, InputError, Network, families, load, save
from jaxrbm.files import text
from tests.helpers import EXAMPLES, random_reflection

names = st.text(st.characters(exclude_categories=["Cs"], exclude_characters="\r\0"), min_size=1, max_size=8)
names = names | st.sampled_from(["=1", "a;b", "a: 1", "name", "1,5", "'x", "to b", "{", '"', "servers"])


def assert_same(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for ours, theirs in zip(jax.tree.leaves(first), jax.tree.leaves(second)):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("suffix", ["toml", "json", "csv", "npz"])
@given(st.lists(names, min_size=1, max_size=5), st.integers(0, 999), st.sampled_from([1e-7, 1, 1e3]))
def test_networks_round_trip(tmp_path, suffix, labels, seed, unit):
    labels = list(dict.fromkeys(map(jaxrbm_name, labels)))
    generator, d = np.random.default_rng(seed), len(labels)
    routing = np.round(generator.random((d, d)) * (generator.random((d, d)) < 0.5) / (d + 1), seed % 7 + 1)
    rates, times = np.round(generator.uniform(1, 2, d), 3) * unit, generator.uniform(0.01, 0.02, d) / unit
    net = Network(
        rates, times, routing, *np.round(3 * generator.random((2, d)), 3), generator.integers(1, 4, d), labels
    )
    save(net, tmp_path / f"net.{suffix}")
    assert_same(load(tmp_path / f"net.{suffix}"), net)


def jaxrbm_name(label):
    return Network(1, 0.5, names=[label if label.strip() else "blank"]).names[0]


@pytest.mark.parametrize("suffix", ["toml", "json", "npz"])
@given(st.integers(0, 999), st.integers(1, 5), st.sampled_from(["dense", "sparse", "low rank"]))
def test_rbms_round_trip(tmp_path, suffix, seed, d, form):
    generator = np.random.default_rng(seed)
    reflection, factor = random_reflection(generator, d), generator.normal(size=(d, 2))
    model = {
        "dense": lambda: RBM(-reflection.sum(axis=1), factor @ factor.T, reflection),
        "sparse": lambda: RBM(-reflection.sum(axis=1), reflection=scipy.sparse.csr_array(reflection), factor=factor),
        "low rank": lambda: families.symmetric(d, generator.uniform(0.1, 1)),
    }[form]()
    save(model, tmp_path / f"model.{suffix}")
    assert_same(load(tmp_path / f"model.{suffix}"), model)


def test_matrices_come_from_npz_files_but_never_from_pickles(tmp_path):
    scipy.sparse.save_npz(tmp_path / "r.npz", scipy.sparse.csr_array([[1.0, 0], [-1, 1]]))
    np.savez(tmp_path / "rest.npz", mu=[-1.0, 0], covariance=np.eye(2))
    (tmp_path / "m.toml").write_text('drift = "rest.npz:mu"\ncovariance = "rest.npz"\nreflection = "r.npz"\n')
    assert_same(load(tmp_path / "m.toml").dense(), families.harrison_tandem())
    np.savez(tmp_path / "rest.npz", mu=np.array([{}, 1], object))
    with pytest.raises(InputError, match="pickled"):
        load(tmp_path / "m.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("name", ["factory.toml", "clinic.csv", "bursty_line.json"])
@pytest.mark.filterwarnings("ignore:.*read as Windows-1252")
def test_encodings_and_line_ends(tmp_path, name, encoding):
    content = (
        (EXAMPLES / name).read_text().replace('"cut"', '"dé"').replace("reception", "dé").replace('"stage 1"', '"dé"')
    )
    (tmp_path / name).write_bytes(content.replace("\n", "\r\n").encode(encoding))
    clean = load(EXAMPLES / name)
    assert_same(load(tmp_path / name), clean.replace(names=("dé", *clean.names[1:])))


def test_another_code_page_must_be_named(tmp_path):
    (tmp_path / "n.csv").write_bytes("name,arrival_rate,mean_service_time\nкасса,1,0.5\n".encode("cp1251"))
    with pytest.raises(InputError, match="encoding is not known"):
        load(tmp_path / "n.csv")
    assert load(tmp_path / "n.csv", encoding="cp1251").names == ("касса",)


STATION = '[[station]]\nname = "a"\narrival_rate = 1\nmean_service_time = 0.5\n'


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        (
            "m.toml",
            STATION + "servrs = 2",
            r"m.toml: station \"a\": unknown key 'servrs'. Did you mean 'servers'",
        ),
        ("m.toml", STATION + "servers = true", "servers: 'True' is not a number"),
        ("m.toml", STATION + STATION, "duplicate name"),
        ("m.toml", STATION + "routes = { b = 1 }", 'route to the unknown station "b"'),
        ("m.toml", '[[station]]\nname = "a"', "mean_service_time is missing"),
        ("m.toml", "version = 4\n" + STATION, "version 4"),
        ("m.toml", "drift = [-1]\n" + STATION, "This has drift, station"),
        ("m.toml", "drift = [-1", "not valid TOML"),
        ("m.toml", "a." * 5000 + "b = 1", "nesting"),
        ("m.toml", " \n", "empty"),
        ("m.json", "[" * 100_000, "nesting"),
        ("m.json", '{"drift": [-1], "drift": [-2]}', "duplicate key"),
        ("m.json", json.dumps({"drift": [None], "reflection": 1, "covariance": 1}), "not a number"),
        ("m.npz", "text", "not a readable"),
        ("m.yaml", "a: 1", "unknown file type"),
    ],
    ids=lambda value: value[:30],
)
def test_errors_name_the_file_and_the_cause(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=message):
        load(tmp_path / name)


def test_a_file_over_the_limit_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(text.MOST_BYTES + 1)
    with pytest.raises(InputError, match="size limit"):
        load(tmp_path / "huge.csv")
