"""The scikit-learn selector."""

import dask
import dask.array as da
import dask.dataframe as dd
import pytest
from samples import TRUE, binary, frame
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import dask_evalue as de

_WEIGHTS = "A weight is a row's precision, not a count: repeated rows are more evidence."
EXCEPTIONS = {
    "check_sample_weight_equivalence_on_dense_data": _WEIGHTS,
    "check_sample_weight_equivalence_on_sparse_data": _WEIGHTS,
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks(
    [de.EValueSelector(n_resamples=100)], expected_failed_checks=lambda _: EXCEPTIONS
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_names_and_set_output_in_a_grid_search():
    X, y = frame().drop(columns="y"), frame()["y"]
    pipeline = make_pipeline(de.EValueSelector(), LinearRegression()).set_output(transform="pandas")
    search = GridSearchCV(pipeline, {"evalueselector__tau": [4, 15]}, cv=3).fit(X, y)
    selector = search.best_estimator_[0]
    assert list(selector.get_feature_names_out()) == list(selector.transform(X)) == TRUE


def test_a_classifiers_labels():
    X, y = binary()
    labels = [["dry", "wet"][int(value)] for value in y]
    pipeline = make_pipeline(de.EValueSelector(family="binomial"), LogisticRegression())
    assert list(pipeline.fit(X, labels)[0].get_support(indices=True)) == [0, 1, 2]


def test_transform_keeps_dask_input_lazy():
    def refuse(*arguments, **keywords):
        raise AssertionError("computed")

    X, y = frame().drop(columns="y"), frame()["y"]
    for lazy in (dd.from_pandas(X, 3), da.from_array(X.to_numpy(), (150, 3))):
        selector = de.EValueSelector().set_output(transform="pandas").fit(lazy, y.to_numpy())
        with dask.config.set(scheduler=refuse):
            kept = selector.transform(lazy)
        assert (X[TRUE].to_numpy() == kept.compute()).all(axis=None)
