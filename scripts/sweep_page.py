"""The experiment of docs/studies.md, from the call to a picture of the typeset page.

The page needs pdflatex and pdftoppm.
"""

import shutil
import subprocess
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
from _figure import ROOT, Options, make_parser, parse
from jaxtyping import Array, Float

import jregen
from jregen.studies import Study, compare

NAME = "queues"
MANUSCRIPT = rf"""\documentclass[11pt]{{article}}
\usepackage[margin=1in]{{geometry}}
\usepackage{{booktabs,graphicx}}
\begin{{document}}
\input{{{NAME}}}
\end{{document}}
"""


def bartlett(values: Float[Array, " n"], weights: Float[Array, " n"]) -> Float[Array, ""]:
    n, g = len(values), values - values.mean()
    covariances = jnp.fft.irfft(abs(jnp.fft.rfft(g, 2 * n)) ** 2)[:n] / n
    return 2 * covariances @ jnp.maximum(1 - jnp.arange(n) / n**0.5, 0) - covariances[0]


def measure(options: Options) -> Study:
    jregen.runtime.configure()
    queues = {load: jregen.models.WaitingTimes(load) for load in (0.3, 0.5, 0.7)}
    methods = {"derandomized": jregen.Derandomized(), "standard": jregen.Standard()}
    return compare(
        queues,
        methods | {"spectral": jregen.Spectral(), "Bartlett": bartlett},
        key=jax.random.key(options.seed),
        steps=5000,
        replications=options.replications,
        observe=lambda wait: {"wait": wait, "delayed": wait > 0},
        model_label="load",
        mean={load: {"wait": queue.mean, "delayed": load} for load, queue in queues.items()},
        tavc={load: {"wait": queue.tavc} for load, queue in queues.items()},
    )


def typeset(folder: Path, picture: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        for suffix in (".tex", ".pdf"):
            shutil.copy(folder / (NAME + suffix), scratch)
        Path(scratch, "paper.tex").write_text(MANUSCRIPT)
        for command in (
            "pdflatex -halt-on-error paper",
            "pdftoppm -r 110 -png -singlefile paper.pdf page",
        ):
            subprocess.run(command.split(), cwd=scratch, check=True, capture_output=True)
        shutil.copy(Path(scratch, "page.png"), picture)


def main(argv: list[str] | None = None) -> None:
    parser = make_parser(__doc__, replications="paths of each queue (default: 1,000)")
    options = parse(parser, argv, {"replications": 1000}, {"replications": 100})
    study = Study.load(options.out / NAME) if options.redraw else measure(options)
    study.save(options.out / NAME)
    if not (shutil.which("pdflatex") and shutil.which("pdftoppm")):
        print(f"Wrote {NAME} in {options.out}, but no page: that needs pdflatex and pdftoppm.")
        return
    is_committed = options.out == ROOT / "figures"
    picture = (ROOT / "docs" if is_committed else options.out) / f"{NAME}_page.png"
    typeset(options.out, picture)
    print(f"Wrote {NAME} in {options.out}, and {picture}")


if __name__ == "__main__":
    main()
