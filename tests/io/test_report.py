import re
import warnings
from html import unescape
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import PLAIN, assemble, copied, experiments, fingerprint, save

import rotalign as ra
from rotalign.cli import main
from tests.io.pages import LABEL, SCREENS, SOURCE, TARGET, page_of, sections_of, show

#: The target lacks the last type.
SIZES = {"left": (90, 60, 60, 40), "right": (70, 90, 90, 0)}


def marked_up():
    """Two experiments with markup in every name, and their links."""
    left, right = experiments(SIZES).mod.values()
    for adata in (left, right):
        adata.obs = pd.DataFrame({LABEL: adata.obs["cell_type"].cat.rename_categories("<i>{}</i>".format)})
        adata.var_names = [f"<u>{name}" for name in adata.var_names]
    return assemble({SOURCE: left, TARGET: right}), pd.DataFrame({"source": left.var_names, "target": right.var_names})


def fitted(mdata, links):
    with warnings.catch_warnings(action="ignore"):  # a doubtful fit warns
        ra.tl.rot_align(mdata, SOURCE, TARGET, links=links)
    ra.tl.transfer_labels(mdata, LABEL)
    return mdata


@pytest.fixture(scope="module")
def right():
    return fitted(*marked_up())


@pytest.fixture(scope="module")
def pages(right):
    mdata, links = marked_up()
    links["target"] = np.random.default_rng(0).permutation(links["target"].to_numpy())
    fits = {"supported": right, "doubtful": fitted(mdata, links)}
    return {verdict: page_of(fit) for verdict, fit in fits.items()}


def test_the_verdict_comes_first_and_the_machinery_last(pages, right):
    page = pages["supported"]
    headings = [name for name in sections_of(page) if name != "Rival alignments"]
    assert headings == [
        "Cell types",
        "Evidence",
        "Markers",
        "Joint space",
        "Groups with no counterpart",
        "How the data were read",
        "The map M",
        "Convergence",
        "Settings",
    ]
    opening = unescape(page[: page.index("<h2>Cell types")])
    assert right.uns["rot"]["verdict_reason"] in opening
    assert right.uns["rot"]["verdict_advice"][:30] in opening
    assert f"<td>{int(10 * ra.get.evidence(right)['z'].item()) / 10}</td>" in sections_of(page)["Evidence"]
    assert right.uns["rot"]["readings"]["source"] in unescape(sections_of(page)["How the data were read"])
    assert not any("The report lacks" in page for page in pages.values())


@pytest.mark.usefixtures("undrawn")
def test_advice_names_arguments_in_python_and_flags_on_the_command_line(pages, tmp_path):
    def advice(page):
        return re.findall(r"What to do.</strong>(.*?)</p>", page)[0]

    assert "`label_key`" in advice(pages["doubtful"])
    mdata, links = marked_up()
    links.assign(target=np.roll(links["target"], 1)).to_csv(tmp_path / "links.csv", index=False)
    save(mdata, tmp_path)
    files = {"-o": "out.h5mu", "--links": "links.csv", "--report": "page.html"}
    flags = [word for flag, name in files.items() for word in (flag, str(tmp_path / name))]
    assert main(["align", str(tmp_path / "saved.h5mu"), *flags]) == 0
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "--label-key" in advice(page)
    assert not re.search(r"`|ra\.", advice(page))
    assert "Warning: The data do not support the 40 links" in page


@pytest.mark.parametrize("release", ["release_0_1_0", "release_38ef85b"])
@pytest.mark.parametrize(
    ("name", "key", "heading"),
    [
        ("cells.h5mu", "dense", "Joint space"),
        ("sections.h5mu", "rot", "Section by section"),
        ("stack.h5ad", "rot", "Section by section"),
    ],
)
@pytest.mark.usefixtures("undrawn")
def test_any_stored_result_has_a_report(release, name, key, heading):
    page = page_of(ra.io.read(Path(__file__).parents[1] / "promises" / release / name), key=key)
    assert "<img" in sections_of(page)[heading]
    assert "The report lacks" not in page
    assert ("did not test its fits" in page) == (release == "release_0_1_0")


def test_a_report_never_replaces_a_file_of_data(right, tmp_path):
    (tmp_path / "data.h5mu").write_text("mine")
    with pytest.raises(ValueError, match="does not end in .html"):
        ra.io.write_report(right, tmp_path / "data.h5mu")
    assert (tmp_path / "data.h5mu").read_text() == "mine"


def test_the_type_that_the_target_lacks_is_named(pages):
    (finding,) = re.findall(r'<p class="note">(.*?)</p>', sections_of(pages["supported"])["Groups with no counterpart"])
    assert unescape(finding) == f"Mostly unmatched in {SOURCE}, by its own {LABEL!r}: <i>D</i>."


@pytest.mark.usefixtures("undrawn")
def test_with_no_labels_a_sample_is_clustered_and_the_data_are_left_alone(right, monkeypatch):
    monkeypatch.setattr("rotalign._report._pair.MOST_CELLS", 100)
    mdata = copied(right)
    del mdata.uns["rot"]["transfers"]
    before = fingerprint(mdata)
    page = page_of(mdata)
    assert "groups are clusters of the joint space" in page
    assert "up to 100 random cells" in page
    assert "The report lacks" not in page
    assert fingerprint(mdata) == before


@pytest.mark.usefixtures("undrawn")
def test_cell_types_are_chosen_over_donors_and_scores(right):
    mdata = copied(right)
    obs = mdata[TARGET].obs
    obs["donor"] = pd.Categorical(np.arange(len(obs)) % 2)
    obs["cell_type_score"] = np.arange(len(obs)) % 2 / 2
    obs["Cell.Type"] = obs[LABEL]
    del mdata.uns["rot"]["transfers"]
    markers = unescape(sections_of(page_of(mdata))["Markers"])
    assert "Groups are 'Cell.Type'" in markers
    assert "chose this column by itself" in markers


@pytest.mark.usefixtures("undrawn")
def test_an_unchecked_fit_says_so_and_a_failed_plot_costs_only_itself(mdata, monkeypatch, caplog):
    ra.tl.rot_align(mdata, **PLAIN)
    monkeypatch.setattr(ra.pl, "sparsity", lambda *_, **__: {}["<font>"])
    page = page_of(mdata)
    sections = sections_of(page)
    assert 'id="verdict" class="unchecked"' in page
    assert "There is none" in sections["Evidence"]
    assert "can&#x27;t tell" in sections["Groups with no counterpart"]
    assert [name for name, content in sections.items() if "The report lacks" in content] == ["The map M"]
    assert "&lt;font&gt;" in sections["The map M"]
    assert "The report lacks its part 'The map M'" in caplog.text


@pytest.mark.parametrize("screen", SCREENS)
@pytest.mark.parametrize("verdict", ["supported", "doubtful"])
def test_the_page_in_a_browser(verdict, screen, pages, browser, tmp_path):
    def value(expression):
        return browser.execute_script(f"return {expression}")

    show(browser, pages[verdict], screen, tmp_path)
    width, height = SCREENS[screen]
    assert browser.title == value("document.querySelector('h1').textContent") == f"{SOURCE} aligned to {TARGET}"
    assert value("document.querySelectorAll('script, link, b, i, u, [onerror]').length") == 0
    assert value("document.documentElement.scrollWidth") <= width
    images = value("[...document.images].map(image => [image.src.slice(0, 14), image.naturalWidth > 0])")
    assert len(images) >= 6
    assert images == [["data:image/png", True]] * len(images)
    assert verdict in value("document.querySelector('#verdict h2').textContent").lower()
    assert value("document.querySelector('#verdict strong').getBoundingClientRect().bottom") <= height


@pytest.mark.parametrize("screen", SCREENS)
def test_a_right_and_a_shuffled_fit_differ_at_a_glance(screen, pages, browser, tmp_path):
    import matplotlib.pyplot as plt

    shares = {}
    for verdict, page in pages.items():
        show(browser, page, screen, tmp_path)
        browser.save_screenshot(tmp_path / "first_screen.png")
        pixels = plt.imread(tmp_path / "first_screen.png")
        redness = pixels[..., 0] - pixels[..., 1]
        shares[verdict] = {"red": np.mean(redness > 0.25), "green": np.mean(redness < -0.25)}
    assert shares["supported"]["green"] > 0.03 > 10 * shares["supported"]["red"]
    assert shares["doubtful"]["red"] > 0.03 > 10 * shares["doubtful"]["green"]
