import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.preprocessing import MaxAbsScaler, StandardScaler, normalize

from decsp_mpi.data import matrix
from decsp_mpi.data.preprocessing import Classes, Column, Layout, Preprocessing
from decsp_mpi.data.scaling import fit_scale
from decsp_mpi.errors import InputError

GENERATOR = np.random.default_rng(0)
DENSE = GENERATOR.standard_normal((12, 6)) * (GENERATOR.random((12, 6)) < 0.6)
DENSE[[0, 5, 6, 11]] = DENSE[:, 5] = 0
CLASSES = Classes("yes", ("no",))


@pytest.fixture(params=["dense", "sparse"])
def stored(request, monkeypatch):
    monkeypatch.setattr(matrix, "BLOCK_ENTRIES", 10)
    return lambda dense: dense.copy() if request.param == "dense" else matrix.to_csr(dense)


def test_csr_equals_scipys():
    ours, theirs = matrix.to_csr(DENSE), sparse.csr_matrix(DENSE)
    for array, expected in zip(
        matrix.arrays_of(ours), (theirs.indptr, theirs.indices, theirs.data), strict=True
    ):
        assert_array_equal(array, expected)


@pytest.mark.parametrize("rows", [(0, 12), (3, 8), (5, 7), (4, 4)])
def test_products_of_a_slice(stored, rows):
    part, expected = matrix.row_slice(stored(DENSE), *rows), DENSE[slice(*rows)]
    x, c = np.arange(6.0), np.arange(len(expected)) + 1.0
    assert_allclose(matrix.times(part, x), expected @ x)
    assert_allclose(matrix.transposed_times(part, c), expected.T @ c)
    assert_allclose(matrix.squared_row_norms(part), (expected**2).sum(axis=1))
    assert matrix.nonzeros(part) == (expected != 0).sum()


@pytest.mark.parametrize("as_sparse", [False, True])
def test_assemble_undoes_take_rows(stored, as_sparse):
    order = np.random.default_rng(1).permutation(12)
    blocks = [matrix.take_rows(stored(DENSE), rows) for rows in np.split(order, [1, 7])]
    whole = matrix.assemble(blocks, order, as_sparse)
    assert isinstance(whole, matrix.Csr) == as_sparse
    assert_array_equal(matrix.to_dense(whole), DENSE)


@pytest.mark.parametrize("scale", ["standard", "maxabs"])
def test_preprocessing_equals_scikit_learns(stored, scale):
    dense = np.column_stack([DENSE, np.full(12, 0.1)])
    rows = stored(dense)
    is_sparse = isinstance(rows, matrix.Csr)
    scaled = (StandardScaler() if scale == "standard" else MaxAbsScaler()).fit_transform(dense)
    if is_sparse and scale == "standard":
        mostly_zeros = np.count_nonzero(dense, axis=0) <= 6
        scaled[:, mostly_zeros] = StandardScaler(with_mean=False).fit_transform(dense[:, mostly_zeros])
    expected = normalize(np.column_stack([scaled, np.ones(12)]))

    recipe = Preprocessing(Layout(7), CLASSES, *fit_scale(scale, rows, 12, np.copy, np.copy), True, True)
    result = Preprocessing.from_arrays(recipe.to_arrays()).apply(rows)
    assert isinstance(result, matrix.Csr) == is_sparse
    assert_allclose(matrix.to_dense(result), expected, atol=1e-14)


def test_empty_rows_stay_zero_under_unit_rows(stored):
    result = Preprocessing(Layout(6), CLASSES, unit_rows=True).apply(stored(DENSE))
    assert_allclose(matrix.to_dense(result), normalize(DENSE))


def test_stored_recipe_of_version_1_stays_readable():
    recipe = """{"version": 1, "intercept": true, "unit_rows": false,
        "classes": {"positive": "yes", "negatives": ["no"], "against_rest": false},
        "layout": {"width": 2, "index_base": null, "dropped": [],
            "columns": [{"position": 0, "name": "city", "categories": ["a", "b"]}],
            "label": {"position": 1, "name": "y", "categories": null}}}"""
    loaded = Preprocessing.from_arrays({"recipe": recipe, "divisor": [2, 4]})
    assert loaded.reader_version == 1
    assert loaded.layout == Layout(2, None, (Column(0, "city", ("a", "b")),), Column(1, "y"))
    assert loaded.classes == CLASSES and loaded.apply(np.ones((1, 2))).tolist() == [[0.5, 0.25, 1]]
    with pytest.raises(InputError, match="newer release"):
        Preprocessing.from_arrays({"recipe": recipe.replace('"version": 1', '"version": 3')})
