import pandas as pd
import pytest

from mecnet.experiments.paper import reproduce
from tests.support import LONG, ROOT


@pytest.fixture(scope="module")
def figures(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    with pytest.MonkeyPatch.context() as patch:
        if not LONG:
            patch.setattr("mecnet.experiments.paper.ROUNDS", 200)
        return folder, {name: pd.read_csv(folder / f"{name}.csv") for name in reproduce(folder)}


@pytest.mark.slow
class TestPaper:
    def test_each_figure_comes_as_png_pdf_and_csv(self, figures):
        folder, tables = figures
        assert list(tables) == ["fig3", "fig4", "fig5a", "fig5b", "fig6", "fig7"]
        for name in tables:
            assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
            assert (folder / f"{name}.pdf").read_bytes().startswith(b"%PDF")

    def test_type_1_offloading_ends_near_4e_8(self, figures):
        curve = figures[1]["fig3"].query("program == 1 and price_2 == 2e-8")
        assert 3.8e-8 < curve.price_1[curve.offload_probability > 0].max() < 4.2e-8

    def test_fig_5_caches_as_the_text_says(self, figures):
        equal, unequal = figures[1]["fig5a"], figures[1]["fig5b"]
        assert equal.dropna().popularity_1.min() == pytest.approx(0.1, abs=0.02)
        assert equal.iloc[:, 1:].stack().dropna().tolist() == pytest.approx(
            [4.5e-8] * equal.iloc[:, 1:].count().sum(), rel=1e-5, abs=0
        )
        assert 0.5 <= unequal.dropna().popularity_1.min() <= 0.55

    def test_the_gap_to_uniform_paper_grows_with_devices(self, figures):
        profit = figures[1]["fig7"].pivot_table("profit", ["cpu", "devices"], "pricing")
        gap = (profit["differentiated"] - profit["uniform-paper"]).unstack()
        assert (gap.diff(axis=1).iloc[:, 1:] > 0).all(axis=None)

    @pytest.mark.parametrize(
        ("name", "column"),
        [("fig3", "offload_probability"), ("fig4", "offload_probability"), ("fig7", "profit")],
    )
    def test_emulated_points_match_the_curves(self, figures, name, column):
        points = figures[1][name].dropna()
        assert len(points) >= 60
        assert (
            (points.emulated - points[column]).abs() <= 4 * (points.emulated_high - points.emulated) / 1.96
        ).all()

    def test_the_committed_figures_are_these(self, figures):
        for name, table in figures[1].items():
            committed = pd.read_csv(ROOT / "results" / "paper" / f"{name}.csv")
            if not LONG:  # The emulated points have fewer rounds.
                table, committed = (own.filter(regex="^(?!emulated)") for own in (table, committed))
            pd.testing.assert_frame_equal(table, committed, rtol=1e-4, atol=1e-13)
