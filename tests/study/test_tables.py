"""Where xarray's defaults differ from what the tables need: it sorts groups, and skips NaN."""

import numpy as np
import xarray as xr

from cv4q.study.figures.costs import plan_figure
from cv4q.study.tables import summary
from cv4q.study.tables.plans import cheapest, gather_plans
from cv4q.study.tables.tasks import by_experiment, series_tasks


def forecast(experiment, observable, seconds):
    labels = {"n_trot": np.arange(1, len(seconds) + 1), "method": ["basic", "cv2"]}
    settings = {"experiment": experiment, "basis": "z", "observable": observable}
    plans = xr.Dataset({"seconds": (("n_trot", "method"), seconds)}, labels, settings)
    return plans.assign(precision=xr.where(plans.seconds.isnull(), np.nan, 0.01))


def test_experiments_and_observables_keep_the_configs_order():
    names = [("ring", "mean"), ("ring", "edge"), ("chain", "mean")]
    plans = gather_plans(forecast(*name, np.ones((2, 2))) for name in names)
    experiments = by_experiment(plans)
    assert list(experiments) == ["ring", "chain"]
    assert plans.n_trot.values.tolist() == [1, 1, 2, 2, 1, 2]
    assert list(series_tasks(experiments["ring"]).items()) == [
        (("z", "mean"), [0, 2]),
        (("z", "edge"), [1, 3]),
    ]


def test_the_cheapest_method_is_one_with_a_plan_if_there_is_any():
    plans = gather_plans([forecast("a", "mean", [[2, 1], [1, 1], [np.nan, np.inf], [np.nan, np.nan]])])
    assert cheapest(plans).method.values.tolist() == ["cv2", "basic", "cv2", "basic"]


def test_a_plan_for_a_coarser_precision_is_neither_the_cheapest_nor_drawn():
    plans = gather_plans([forecast("a", "mean", [[1.0, 2.0]])])
    plans = plans.assign(
        precision=plans.precision * [3, 1], source=xr.full_like(plans.seconds, "models", object)
    )
    assert cheapest(plans).method.values.tolist() == ["cv2"]
    assert [text.get_text() for text in plan_figure(plans, 0.01).legends[0].texts] == ["cv2"]


def test_the_figure_of_many_plans_says_how_many_panels_it_shows():
    plans = gather_plans(forecast(f"chain{n}", "mean", np.ones((1, 2))) for n in range(13))
    figure = plan_figure(plans.assign(source=xr.full_like(plans.seconds, "models", object)), 0.01)
    assert sum(axes.get_title().startswith("chain") for axes in figure.axes) == 12
    assert figure.get_suptitle().endswith("(12 of 13 panels)")


def test_percentiles_keep_what_is_infinite_or_unknown():
    dafs = xr.DataArray([[1, 1], [2, 2], [np.inf, np.nan]], dims=("task", "method"))
    np.testing.assert_array_equal(summary.percentiles(dafs).T, [[1.5, 2, np.inf, np.inf], [np.nan] * 4])
