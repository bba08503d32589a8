import gzip
import pickle
import pickletools
import sys

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge

from rattus_dist import Policy, load, metrics, moved
from rattus_dist.models.holder import file_of
from tests.helpers import (
    FIXTURES,
    bits,
    bounds_of,
    expects,
    fit,
    mixed_table,
    small_forest,
    succeed,
)


def opened(name):
    with gzip.open(FIXTURES / f"{name}.rattus.gz") as file:
        return load(file)


@pytest.mark.parametrize("kind", ["tree", "forest"])
def test_pickles_of_release_0_1_load(kind):
    found = pickle.loads((FIXTURES / "estimators-v1.pickle").read_bytes())
    rows = pd.read_json(FIXTURES / "scored-v1.json", precise_float=True)
    bounds = bounds_of(found[kind], rows).reshape(len(rows), -1)
    assert_allclose(bounds, rows[f"{kind}_bounds"].tolist(), 1e-12)
    assert file_of(found[kind]) == file_of(load(FIXTURES / f"{kind}-v1.rattus"))
    assert found["policy"] == Policy(10, 0.5)


@pytest.mark.parametrize("name", ["forest-v3", "ensemble-v2-with-propensity"])
@expects("whose propensity is")
def test_pickles_of_release_0_2_load(name):
    found = pickle.loads(gzip.decompress((FIXTURES / "estimators-v2.pickle.gz").read_bytes()))
    assert file_of(found[name]) == file_of(opened(name))
    assert found["policy"] == Policy(10, "cost", 5)
    rows = pd.read_json(FIXTURES / "scored-v3.json", precise_float=True)
    scorers = found["scorer"], metrics.qini_scorer()
    old, new = (one(found[name], rows, rows.y, treatment=rows.arm) for one in scorers)
    assert old == new


def test_pickles_of_release_0_3_load():
    found = pickle.loads(gzip.decompress((FIXTURES / "estimators-v3.pickle.gz").read_bytes()))
    assert file_of(found["forest"]) == file_of(opened("forest-v5"))
    assert found["rule"].leaf_table().equals(load(FIXTURES / "rule-v1.rattus").leaf_table())


def test_they_load_before_the_package_is_imported():
    script = "import pickle; print(pickle.load(open('estimators-v1.pickle', 'rb'))['tree'].arms_)"
    expected = load(FIXTURES / "tree-v1.rattus").arms_
    assert succeed([sys.executable, "-c", script], FIXTURES).strip() == str(expected)


@pytest.mark.parametrize("module", moved.MOVED)
def test_no_module_shadows_a_moved_one(module):
    assert not hasattr(__import__(module, fromlist=["_"]), "__file__")


def test_a_pickle_holds_the_model_file_and_names_only_the_estimator():
    forest = fit(small_forest(adjust=Ridge(3)), mixed_table())
    content = pickle.dumps(forest)
    words = [word for _, word, _ in pickletools.genops(content)]
    assert file_of(forest) in words
    assert [word for word in words if str(word).startswith("rattus_dist")] == [
        type(forest).__module__
    ]
    loaded = pickle.loads(content)
    assert (bits(loaded), loaded.adjust.alpha) == (bits(forest), 3)
