"""A good file of each format, around the same draws and the same matrix."""

import io

import numpy as np
import pyarrow as pa
import scipy.io
import scipy.sparse
from pyarrow import parquet

DRAWS = np.random.default_rng(0).normal(size=(30, 2)).round(3)
MOVES = np.array([[0.5, 0.5, 0], [0.25, 0.5, 0.25], [0, 0.125, 0.875]])


def rows(*columns, delimiter=" "):
    cells = np.column_stack(columns).tolist()
    return "".join(delimiter.join(f"{x:.10g}" for x in row) + "\n" for row in cells)


def saved(save, *arguments, **named):
    save(buffer := io.BytesIO(), *arguments, **named)
    return buffer.getvalue()


def stan(saves="true", warmup=7, thin=2, marked=True):
    """Seven iterations thinned by two leave four rows of warm-up."""
    settings = {"stan_version_major": 2, "method": "sample (Default)", "num_samples": 60}
    settings |= {"num_warmup": warmup, "save_warmup": saves, "thin": thin}
    early = "-9,0.1,1,50,50\n" * -(-warmup // thin) * (saves in ("true", "1"))
    return (
        "".join(f"#   {name} = {value}\n" for name, value in settings.items())
        + f"lp__,stepsize__,divergent__,weight,b.1\n{early}"
        + "# Adaptation terminated\n# Step size = 0.8\n# 1.1, 0.9\n" * marked
        + rows(-(DRAWS[:, 0] ** 2), np.full(30, 0.8), STEPS == 5, DRAWS, delimiter=",")
        + "# \n#  Elapsed Time: 0.01 seconds (Warm-up)\n"
    )


def thermo(steps, draws):
    return (
        "run 300\nPer MPI rank memory allocation (min/avg/max) = 3.1 | 3.1 | 3.1 Mbytes\n"
        "   Step   Atoms   Temp   Press\n"
        + rows(steps, np.full(len(steps), 64), draws, delimiter="   ").replace(
            "\n", "\nWARNING: Too close (src/pair.cpp:1)\n", 1
        )
        + "Loop time of 0.2 on 1 procs for 300 steps with 64 atoms\n\nPair | 0.1 | 0.1\n"
    )


def moves(delimiter=" ", matrix=MOVES):
    return rows(*matrix.nonzero(), matrix[matrix > 0], delimiter=delimiter)


STEPS = np.arange(30)
FIELDS = "#! FIELDS time d phi\n#! SET min_phi -pi\n#! SET max_phi pi\n"
GRACE = '# gmx energy\n@    title "Energies"\n@    xaxis  label "Time (ps)"\n@TYPE xy\n'
GRACE += '@ s0 legend "Kinetic En."\n@ s1 legend "Pressure"\n'
COLUMNS = {"a": DRAWS[:, 0].copy(), "b": DRAWS[:, 1].copy()}

# Each gives one chain, of DRAWS under these names.
OF_DRAWS = {
    "plain.csv": ("a,b\n" + rows(DRAWS, delimiter=","), ("a", "b")),
    "stan.csv": (stan(), ("weight", "b.1")),
    "run.p": (
        "[ID: 42]\nGen\tLnL\tTL\n" + rows(np.maximum(100 * STEPS, 1), DRAWS, delimiter="\t"),
        ("LnL", "TL"),
    ),
    "beast.log": (
        "# BEAST v1.10.4\nstate\tjoint\tage\n" + rows(1000 * STEPS, DRAWS, delimiter="\t"),
        ("joint", "age"),
    ),
    "energy.xvg": (
        GRACE + rows(STEPS / 2, DRAWS, delimiter="  ") + "&\n",
        ("Kinetic En.", "Pressure"),
    ),
    "COLVAR": (
        FIELDS + rows(STEPS[:20] / 5, DRAWS[:20]) + FIELDS + rows(STEPS[20:] / 5, DRAWS[20:]),
        ("d", "phi"),
    ),
    "log.lammps": (
        "LAMMPS (2 Aug 2023)\nunits lj\n" + thermo(10 * STEPS, DRAWS),
        ("Temp", "Press"),
    ),
    "cobaya.1.txt": (
        "#  weight  minuslogpost  a  b  chi2\n" + rows(np.ones(30), STEPS % 3, DRAWS, STEPS % 4),
        ("a", "b"),
    ),
    "openmm.csv": (
        '#"Progress (%)","Step","Volume (nm^3)","Temperature (K)","Speed (ns/day)"\n'
        + "".join(
            f"{i}%,{500 * i},{a},{b},{118 if i else '--'}\n" for i, (a, b) in enumerate(DRAWS)
        ),
        ("Volume (nm^3)", "Temperature (K)"),
    ),
    "unnamed.dat": (rows((STEPS / 3).round(3), DRAWS), ("column 2", "column 3")),
    "array.npy": (saved(np.save, DRAWS), ("column 1", "column 2")),
    "arrays.npz": (saved(np.savez_compressed, **COLUMNS), ("a", "b")),
    "table.parquet": (
        saved(lambda file: parquet.write_table(pa.table({"draw": STEPS} | COLUMNS), file)),
        ("a", "b"),
    ),
}
OF_MOVES = {
    "dense.csv": ",a,b,c\n"
    + "".join(
        f"{x},{row}\n" for x, row in zip("abc", rows(MOVES, delimiter=",").split(), strict=True)
    ),
    "sparse.mtx": saved(scipy.io.mmwrite, scipy.sparse.coo_array(MOVES)),
    "dense.mtx": saved(scipy.io.mmwrite, MOVES),
    "csr.npz": saved(scipy.sparse.save_npz, scipy.sparse.csr_array(MOVES)),
    "coo.npz": saved(scipy.sparse.save_npz, scipy.sparse.coo_array(MOVES), compressed=False),
    "dense.npy": saved(np.save, MOVES),
    "prism.tra": "3 7\n" + moves(),
    "storm.tra": "dtmc\n" + moves(),
    "moves.csv": "from,to,probability\n" + moves(","),
    "moves.txt": moves(),
}
