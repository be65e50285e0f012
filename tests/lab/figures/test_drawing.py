from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from qke.common.codes.names import PAPER_TABLES
from qke.lab.figures.curves import MOST_CURVES, best_points, block_error_charts, charts
from qke.lab.figures.drawing import draw
from qke.lab.sweep.counts import Counts, Setting, SweptCode
from qke.lab.sweep.rates import Check, rates

SHORT = SweptCode(273, 110, 1, 82, "PG1(2,4)", "h4")
LONG = SweptCode(9513, 5284, 4227, 4228, "PG1(2,5,9,4)", "h94")


def point(code, qber, failed, decoder="spa", iterations=100):
    counts = Counts(1000, failed, 0, failed * code.m // 2, 0)
    return rates(Setting(code, decoder, qber, iterations), counts, Check())


POINTS = [
    *(point(SHORT, qber, failed) for qber, failed in ((0.02, 0), (0.04, 200), (0.06, 500))),
    *(point(LONG, qber, failed) for qber, failed in ((0.02, 0), (0.04, 0), (0.06, 10))),
]


def lines_of(name):
    chart = next(chart for chart in charts(POINTS) if chart.name == name)
    axes = draw(chart, Check()).axes[0]
    return axes, {line.get_marker(): line for line in axes.lines}


def test_only_figures_with_data_are_drawn():
    assert [chart.name[-1] for chart in charts(POINTS)] == list("12567")
    own = point(replace(SHORT, name="mine.alist"), 0.02, 5)
    assert [chart.name for chart in charts([own])] == ["other1-errors", "other1-rate"]


def test_a_rate_figure_has_bands_the_limit_and_crosses_where_key_is_not_secret():
    axes, lines = lines_of("figure2")
    assert list(lines["o"].get_ydata()) == [each.r_net.value for each in POINTS[:3]]
    assert list(lines["x"].get_xdata()) == [6]
    band = axes.collections[0].get_paths()[0].vertices
    assert set(band[band[:, 0] == 4, 1]) == {POINTS[1].r_net.low, POINTS[1].r_net.high}
    qber = lines["None"].get_xdata() / 100
    limit = 1 - 2 * stats.entropy(np.array([qber, 1 - qber]), base=2)
    assert lines["None"].get_ydata() == pytest.approx(limit)


def test_a_point_without_errors_is_drawn_as_an_upper_bound():
    axes, lines = lines_of("figure1")
    assert axes.get_yscale() == "log"
    assert list(lines["o"].get_ydata()) == pytest.approx([0.1, 0.25])
    assert lines["v"].get_xydata()[0] == pytest.approx([2, 0.5 * 3.69 / 1000], rel=0.01)


def test_the_best_rate_leaves_out_key_that_is_not_secret():
    assert POINTS[2].r_net.value > POINTS[5].r_net.value
    best = best_points(charts(POINTS)[-1].curves)
    assert [each.setting.code for each in best] == [SHORT, SHORT, LONG]


def test_a_crowded_family_keeps_its_best_codes():
    names = [str(name) for name in PAPER_TABLES["II"]]
    crowd = [point(replace(SHORT, name=name), 0.02, 10 * at) for at, name in enumerate(names)]
    assert {curve.label for curve in charts(crowd)[0].curves} == set(names[:MOST_CURVES])


def test_unlike_settings_get_curves_and_labels_of_their_own():
    twin = replace(SHORT, fingerprint="h5")
    points = [point(SHORT, 0.02, 1), point(SHORT, 0.02, 1, "fast"), point(twin, 0.02, 1)]
    points.append(point(SHORT, 0.02, 1, iterations=1000))
    legend = draw(charts(points)[0], Check()).axes[0].get_legend()
    assert {text.get_text() for text in legend.get_texts()} == {
        "PG1(2,4) h4\nspa, at most 100 iterations",
        "PG1(2,4) h4\nspa, at most 1000 iterations",
        "PG1(2,4) h4\nfast, at most 60 + 100 iterations",
        "PG1(2,4) h5\nspa, at most 100 iterations",
    }


def test_every_title_names_the_decoder_that_the_curves_share():
    for chart in (*charts(POINTS), *block_error_charts(POINTS)):
        assert draw(chart, Check()).axes[0].get_title().endswith("spa, at most 100 iterations")


def test_block_error_rates_are_drawn_against_the_channels_error_rate():
    [chart] = block_error_charts(POINTS[:3])
    axes = draw(chart, Check()).axes[0]
    lines = {line.get_marker(): line for line in axes.lines}
    assert axes.get_yscale() == "log"
    assert lines["o"].get_xydata().tolist() == [[4, 0.2], [6, 0.5]]
    assert lines["v"].get_xydata()[0] == pytest.approx([2, 3.69 / 1000], rel=0.01)
