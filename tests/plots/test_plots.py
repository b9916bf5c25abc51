import numpy as np
import pytest
from matplotlib.colors import to_rgba
from matplotlib.image import imread
from stored import CHUNK_SIZE, LAM, STUDY, mm2_mean, run, write_study

import qjax
from qjax.plots.picture import draw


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
    figure = draw(out, "lam", "mean_in_system", by=["alpha"], where={"beta": ["0.11"]})
    assert legend(figure) == ["alpha = 2", "alpha = 0.5", "alpha = 1"]
    assert figure.get_suptitle() == "standby, beta = 0.1"
    assert len(figure.axes[0].lines) == 3
    for line in figure.axes[0].lines:
        np.testing.assert_allclose(line.get_xydata(), np.c_[LAM, mm2_mean(LAM)][:10], rtol=1e-11)


def test_free_axes_become_groups_or_panels(out):
    assert len(draw(out, "lam", "p_empty").axes[0].lines) == 12
    figure = draw(out, "beta", "p_empty", panels="alpha", where={"lam": ["0.5", "1"]})
    assert [(len(axes.lines), axes.get_xscale()) for axes in figure.axes] == [(2, "log")] * 3


def test_a_trade_off_curve_runs_along_the_free_axis(out):
    (line,) = draw(out, "p_empty", "mean_in_system", where={"alpha": ["1"], "beta": ["1"]}).axes[0].lines
    np.testing.assert_allclose(line.get_xdata()[:7], ((2 - LAM) / (2 + LAM))[:7], rtol=1e-11)


def test_a_heat_map_has_the_values_and_marks_the_unstable_region(out):
    figure = draw(out, "lam", "beta", "mean_in_system", where={"alpha": ["2"]})
    values, causes = figure.axes[0].collections
    np.testing.assert_allclose(values.get_array().filled(np.nan), np.tile(mm2_mean(LAM[:10]), (4, 1)), rtol=1e-11)
    np.testing.assert_allclose(values.get_coordinates()[:, 0, 1], 10 ** np.arange(-2.5, 2))
    np.testing.assert_array_equal(~causes.get_array().mask, np.tile(LAM[:10] >= 2, (4, 1)))
    assert legend(figure) == ["unstable"]
    assert to_rgba(causes.to_rgba(causes.get_array()[0, -1])) == figure.legends[0].get_patches()[0].get_facecolor()


def test_a_few_huge_values_do_not_take_the_whole_scale(tmp_path):
    loads = [*np.linspace(0.1, 1.5, 99).tolist(), 1.9999]
    out = sweep(tmp_path, STUDY.partition("lam =")[0] + f"lam = {loads}")
    values = draw(out, "lam", "alpha", "mean_in_system").axes[0].collections[0]
    assert values.norm.vmax == pytest.approx(mm2_mean(1.5), rel=0.05)
    assert values.get_array().max() == pytest.approx(mm2_mean(1.9999))


def test_whole_numbers_make_a_map_of_regions(out):
    figure = draw(out, "lam", "alpha", "places", where={"beta": ["1"]})
    expected = np.unique(np.ceil(mm2_mean(LAM[:7])))
    assert [text.get_text() for text in figure.axes[1].get_yticklabels()] == [f"{value:g}" for value in expected]


def test_a_sample_is_drawn_as_dots(tmp_path):
    sample = '[sample]\nmethod = "sobol"\ncount = 16\nover = { alpha = [1, 2], lam = [0, 4] }'
    out = sweep(tmp_path, STUDY.partition("[sweep]")[0] + sample)
    assert draw(out, "lam", "p_empty").axes[0].lines[0].get_linestyle() == "None"
    unstable = draw(out, "lam", "alpha", "p_empty").axes[0].collections[1].get_offsets()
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
    ],
)
def test_a_picture_that_cannot_be_drawn_is_refused(out, tmp_path, options, message):
    result = run("plot", out, *options.split(), "--out", tmp_path / "a.png")
    assert result.exit_code == 2
    assert message in result.stderr
    assert not list(tmp_path.iterdir())
