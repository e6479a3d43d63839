"""`jaxrisk reproduce`."""

import sys
from argparse import Namespace
from types import ModuleType

import jax

from jaxrisk.cli.output import Result, as_png, prepare_folder, save
from jaxrisk.core.platform import cores
from jaxrisk.core.threads import in_order
from jaxrisk.io.fred import read_rates
from jaxrisk.papers import exponential_gamma, g_cvar, gumbel_entropic, mcmc_var
from jaxrisk.papers.result import PaperTable, Reproduction
from jaxrisk.reporting.tables import number, render

PAPERS: dict[str, ModuleType] = {
    "exponential-gamma": exponential_gamma,
    "gumbel-entropic": gumbel_entropic,
    "mcmc-var": mcmc_var,
    "g-cvar": g_cvar,
}


def _rendered(table: PaperTable) -> str:
    header = list(dict.fromkeys(name for row in table.rows for name in row))
    return render(
        header,
        ([number(row.get(name), 6) for name in header] for row in table.rows),
        table.title,
        table.note,
    )


def _first_screen(papers: dict[str, Reproduction]) -> list[str]:
    """The papers' notices, and one table of all their claims."""
    rows = [
        {"paper": "" if i else name} | row
        for name, paper in papers.items()
        for i, row in enumerate(paper.tables["claims"].rows)
    ]
    more = ""
    if len(papers) > 1:
        more = "`jaxrisk reproduce PAPER` gives one paper's tables, and --json has them all."
    notices = [paper.notice for paper in papers.values() if paper.notice]
    return [*notices, _rendered(PaperTable("What each paper claims, and what we get", rows, more))]


def run(options: Namespace) -> Result:
    names = [options.paper] if options.paper else list(PAPERS)
    inputs = {}
    if options.data and "mcmc-var" in names:
        inputs["mcmc-var"] = [read_rates(options.data, mcmc_var.SERIES)]
    prepare_folder(options.out)

    def reproduce(name: str) -> Reproduction:
        print(f"reproducing {name} ({order.index(name) + 1} of {len(names)})\n", end="", file=sys.stderr, flush=True)
        return PAPERS[name].reproduce(jax.random.key(options.seed), *inputs.get(name, ()))

    # Most of the time is compilation, which uses one core, so the papers run side by side, the longest first.
    order = sorted(names, key=lambda name: name != "mcmc-var")
    papers = dict(zip(order, in_order(reproduce, order, min(cores(), len(names))), strict=True))
    paragraphs = _first_screen({name: papers[name] for name in names})
    data: dict[str, object] = {}
    for name in names:
        paper = papers[name]
        files = []
        if options.out:
            files = [save(as_png(draw), options.out / f"{figure}.png") for figure, draw in paper.figures.items()]
        if options.paper:
            paragraphs.append(f"# {paper.title}")
            paragraphs += [_rendered(table) for topic, table in paper.tables.items() if topic != "claims"]
        if files:
            paragraphs.append("\n".join(f"Wrote {file}" for file in files))
        tables = {
            topic: {"title": table.title, "rows": table.rows, "note": table.note}
            for topic, table in paper.tables.items()
        }
        data[name] = {"title": paper.title, **tables, "files": files}
    return Result("\n\n".join(paragraphs), data)
