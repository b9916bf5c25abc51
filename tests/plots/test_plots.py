import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.colors import to_rgba
from matplotlib.image import imread
from stored import CHUNK_SIZE, LAM, MODEL_FILE, STUDY, mm2_mean, run, write_study

import qjax


def sweep(folder, text):
    return qjax.sweep(write_study(folder, text), folder / "out", chunk_size=CHUNK_SIZE, progress=False).folder


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """STUDY with a third axis, on a logarithmic scale, and a column of whole numbers."""
    text = STUDY.replace("beta = 1.0", "") + 'beta = { from = 0.01, to = 10, count = 4, scale = "log" }'
    return sweep(tmp_path_factory.mktemp("plots"), text + '\n[columns]\nplaces = "ceil(mean_in_system)"')


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_curves_show_each_group_and_leave_gaps_where_there_is_no_answer(out):
    figure = qjax.plot(out, "lam", "mean_in_system", by=["alpha"], where={"beta": ["0.11"]})
    assert legend(figure) == ["α = 2", "α = 0.5", "α = 1"]
    assert figure.get_suptitle() == "standby, β = 0.1"
    assert len(figure.axes[0].lines) == 3
    for line in figure.axes[0].lines:
        np.testing.assert_allclose(line.get_xydata(), np.c_[LAM, mm2_mean(LAM)][:10], rtol=1e-11)


def test_free_axes_become_groups_or_panels(out):
    assert len(qjax.plot(out, "lam", "p_empty").axes[0].lines) == 12
    figure = qjax.plot(out, "beta", "p_empty", panels="alpha", where={"lam": ["0.5", "1"]})
    assert [(len(axes.lines), axes.get_xscale()) for axes in figure.axes] == [(2, "log")] * 3


def test_a_trade_off_curve_runs_along_the_free_axis(out):
    (line,) = qjax.plot(out, "p_empty", "mean_in_system", where={"alpha": ["1"], "beta": ["1"]}).axes[0].lines
    np.testing.assert_allclose(line.get_xdata()[:7], ((2 - LAM) / (2 + LAM))[:7], rtol=1e-11)


def test_a_heat_map_has_the_values_and_marks_the_unstable_region(out):
    figure = qjax.plot(out, "lam", "beta", "mean_in_system", where={"alpha": ["2"]})
    values, causes = figure.axes[0].collections
    np.testing.assert_allclose(values.get_array().filled(np.nan), np.tile(mm2_mean(LAM[:10]), (4, 1)), rtol=1e-11)
    np.testing.assert_allclose(values.get_coordinates()[:, 0, 1], 10 ** np.arange(-2.5, 2))
    np.testing.assert_array_equal(~causes.get_array().mask, np.tile(LAM[:10] >= 2, (4, 1)))
    assert legend(figure) == ["unstable"]
    assert to_rgba(causes.to_rgba(causes.get_array()[0, -1])) == figure.legends[0].get_patches()[0].get_facecolor()


def test_a_few_huge_values_do_not_take_the_whole_scale(tmp_path):
    loads = [*np.linspace(0.1, 1.5, 99).tolist(), 1.9999]
    out = sweep(tmp_path, STUDY.partition("lam =")[0] + f"lam = {loads}")
    values = qjax.plot(out, "lam", "alpha", "mean_in_system").axes[0].collections[0]
    assert values.norm.vmax == pytest.approx(mm2_mean(1.5), rel=0.05)
    assert values.get_array().max() == pytest.approx(mm2_mean(1.9999))


def test_whole_numbers_make_a_map_of_regions(out):
    figure = qjax.plot(out, "lam", "alpha", "places", where={"beta": ["1"]})
    expected = np.unique(np.ceil(mm2_mean(LAM[:7])))
    assert [text.get_text() for text in figure.axes[1].get_yticklabels()] == [f"{value:g}" for value in expected]


def test_a_sample_is_drawn_as_dots(tmp_path):
    sample = '[sample]\nmethod = "sobol"\ncount = 16\nover = { alpha = [1, 2], lam = [0, 4] }'
    out = sweep(tmp_path, STUDY.partition("[sweep]")[0] + sample)
    assert qjax.plot(out, "lam", "p_empty").axes[0].lines[0].get_linestyle() == "None"
    unstable = qjax.plot(out, "lam", "alpha", "p_empty").axes[0].collections[1].get_offsets()
    assert len(unstable) == 8
    assert (unstable[:, 0] >= 2).all()


@pytest.mark.parametrize(("ending", "start"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")])
def test_the_command_writes_each_format_and_replaces_nothing_unasked(out, tmp_path, ending, start):
    file = tmp_path / f"map.{ending}"
    command = ["plot", out, "-x", "lam", "-y", "beta", "-z", "p_empty", "--where", "alpha=1", "--out", file]
    assert run(*command, "--log", "z", "--title", r"from $5 \to ^^ $9").exit_code == 0
    picture = file.read_bytes()
    assert picture.startswith(start)
    assert (run(*command).exit_code, file.read_bytes()) == (2, picture)
    if ending == "png":
        assert np.isclose(imread(file), to_rgba("#d9d9d9"), atol=0.003).all(axis=-1).mean() > 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-x lam -y p_emty", "Did you mean 'p_empty'"),
        ("-x lam -y alpha -z p_empty", "also differ in beta"),
        ("-x lam -y p_empty --by alpha", "also differ in beta"),
        ("-x lam -y p_empty --by point", "120 curves"),
        ("-x lam -y p_empty --where alpha=7", "covers 0.5 to 2"),
        ("-x lam -y p_empty --where alpha=nan", "covers 0.5 to 2"),
        ("-x lam -y p_empty --where alpha=big", "takes numbers"),
        ("-x lam -y p_empty --where alpha", "COLUMN=VALUE"),
        ("-x lam -y p_empty --where status=fine", "Choose from: ok, unstable"),
        ("-x lam -y status", "is text"),
        ("-x lam -y lam", "both lam"),
        ("-x lam -y p_empty --log z", "needs --z"),
        ("-x lam -y alpha -z p_empty --by beta", "--panels"),
        ("-x lam -x alpha -y p_empty", "one --x"),
        ("-x lam -y alpha -y beta -z p_empty", "one each"),
        ("-x lam -y p_empty -y places --ylabel a", "one --ylabel for each"),
        ("-x lam -y p_empty --xlim 2 1", "must rise"),
        ("-x beta -y p_empty --xlim 0 1", "from above 0"),
        ("-x lam -y p_empty --ylim 0 inf", "two finite numbers"),
        ("-x lam -y p_empty --zlim 0 1", "need --z"),
        ("-x lam -y p_empty --size 640 480", "in inches"),
        ("-x lam -y p_empty --xlabel $^^$", "not valid between"),
    ],
)
def test_a_picture_that_cannot_be_drawn_is_refused(out, tmp_path, options, message):
    result = run("plot", out, *options.split(), "--out", tmp_path / "a.png")
    assert result.exit_code == 2
    assert message in result.stderr
    assert not list(tmp_path.iterdir())


def shown_ticks(figure):
    """The labels under the first panel, with the boxes that they fill."""
    figure.draw_without_rendering()
    low, high = figure.axes[0].get_xlim()
    labels = [it for it in figure.axes[0].get_xticklabels() if low <= it.get_position()[0] <= high]
    return [it.get_text() for it in labels], [it.get_window_extent() for it in labels]


def test_each_y_is_drawn_labelled_in_the_models_words_and_legible_without_colour(out):
    figure = qjax.plot(out, "lam", ["mean_in_system", "p_empty"], where={"beta": 1})
    upper, lower = figure.axes
    words = {it.name: it.doc for it in qjax.list_measures("standby")}
    assert [axes.get_ylabel().replace("\n", " ") + "." for axes in figure.axes] == [
        words["mean_in_system"],
        words["p_empty"],
    ]
    assert lower.get_xlabel() == "Arrival rate, λ"
    np.testing.assert_allclose(upper.lines[2].get_ydata(), mm2_mean(LAM[:10]), rtol=1e-11)
    np.testing.assert_allclose(lower.lines[2].get_ydata()[:7], ((2 - LAM) / (2 + LAM))[:7], rtol=1e-11)
    assert len({line.get_linestyle() for line in upper.lines}) == 3
    assert len({(it.get_linestyle(), it.get_marker()) for it in qjax.plot(out, "lam", "p_empty").axes[0].lines}) == 12


def test_labels_limits_and_size_can_be_chosen(out):
    options = {"xlabel": r"$\rho$", "ylabel": "a", "zlabel": "b", "xlim": (0, 1), "ylim": (1, 2), "zlim": (0.2, 2)}
    figure = qjax.plot(out, "lam", "alpha", "p_empty", where={"beta": 1}, title="", size=(4, 3), **options)
    axes, bar = figure.axes
    assert [axes.get_xlabel(), axes.get_ylabel(), bar.get_ylabel(), figure.get_suptitle()] == [r"$\rho$", "a", "b", ""]
    assert [axes.get_xlim(), axes.get_ylim(), axes.collections[0].get_clim()] == [(0, 1), (1, 2), (0.2, 2)]
    assert figure.get_size_inches().tolist() == [4, 3]


def test_the_ticks_of_a_day_do_not_touch_and_whole_numbers_have_whole_ticks():
    day = pd.DataFrame({"label": [f"{it // 2:02}:{it % 2 * 30:02}" for it in range(48)], "c": np.arange(48.0) % 3})
    figure = qjax.plot(day, "label", "c")
    texts, boxes = shown_ticks(figure)
    assert texts[:2] == ["00:00", "04:00"]
    assert all(left.x1 < right.x0 for left, right in itertools.pairwise(boxes))
    assert (figure.axes[0].get_yticks() % 1 == 0).all()
    assert figure.axes[0].lines[0].get_linestyle() == "-"


def test_dollar_signs_in_labels_are_not_mathematics():
    prices = pd.DataFrame({"plan": ["$5 ^^ $9", "b"], "$ ^^ $": [1.0, 2.0]})
    assert shown_ticks(qjax.plot(prices, "plan", "$ ^^ $"))[0] == [r"\$5 ^^ \$9", "b"]


def test_a_result_its_table_and_its_grid_give_one_picture(out):
    lam, mu = xr.DataArray([0.5, 0.25, 1.5], dims="hour"), xr.DataArray([1.0, 2.0], dims="mu")
    solution = qjax.solve("mmc", "p_empty", c=1, mu=mu, lam=lam)
    for results in (solution, solution.to_pandas(), solution.to_xarray()):
        figure = qjax.plot(results, "lam", "p_empty")
        assert (legend(figure), figure.axes[0].get_xlabel()) == (["μ = 1", "μ = 2"], "Arrival rate, λ")
        np.testing.assert_allclose(figure.axes[0].lines[0].get_xydata(), [[0.25, 0.75], [0.5, 0.5], [1.5, np.nan]])
    assert len(qjax.plot(qjax.load(out), "lam", "p_empty").axes[0].lines) == 12


def test_margins_of_error_are_drawn():
    runs = pd.DataFrame({"lam": [1, 2, 3], "wait": [1.0, 2.0, 4.0], "wait_half_width": [0.1, 0.2, 0.5]})
    bars = qjax.plot(runs, "lam", "wait").axes[0].collections[0].get_segments()
    assert bars[2].tolist() == [[3, 3.5], [3, 4.5]]


def test_the_folder_of_a_users_model_keeps_its_descriptions(tmp_path):
    (tmp_path / "own.py").write_text(MODEL_FILE, encoding="utf-8")
    out = sweep(tmp_path, 'model = "own.py:queue"\n[params]\nlam = 1\n[sweep]\nmu = [2, 3]')
    assert qjax.plot(out, "mu", "mean_in_system").axes[0].get_xlabel() == "Service rate, μ"
