"""Writes the tests' small files in the layouts that only h5py can write. They hold made-up counts."""

import h5py
import numpy as np

FOLDER = "tests/testthat/fixtures/files/"
TEXT = h5py.string_dtype()
# `fixture_counts()` in the tests gives the same.
ROWS, COLUMNS = np.ogrid[:12, :70]
COUNTS = ((7 * ROWS + 3 * COLUMNS) % 11 // 6 * (1 + COLUMNS % 4)).astype("f4")
GENES = [f"gene{number}" for number in range(1, 71)]
CELLS = [f"cell{number}" for number in range(1, 13)]
TYPE_CODES = np.array([0, 1, -1] * 4, "i1")
TYPES = np.array(["T", "B"], TEXT)


def write_sparse(group, values, dtype="f4", marks=("encoding-type", "shape"), **options):
    rows, columns = np.nonzero(values)
    pointers = np.r_[0, np.cumsum((values != 0).sum(axis=1))]
    group.create_dataset("data", data=values[rows, columns].astype(dtype), **options)
    group.create_dataset("indices", data=columns.astype("i4"), **options)
    group.create_dataset("indptr", data=pointers.astype("i4"), **options)
    group.attrs[marks[0]], group.attrs[marks[1]] = "csr_matrix", values.shape


def write_table(group, names, **options):
    group.attrs["_index"] = "_index"
    group.create_dataset("_index", data=names, dtype=TEXT, **options)
    return group


with h5py.File(FOLDER + "lzf.h5ad", "w") as file:
    file.create_dataset("X", data=COUNTS - COUNTS.mean(axis=0), chunks=(5, 32), compression="lzf")
    write_sparse(file.create_group("layers/counts"), COUNTS, "u1", compression="lzf")
    write_sparse(file.create_group("raw/X"), np.log1p(COUNTS)[:, ::-1], compression="lzf")
    write_table(file.create_group("raw/var"), GENES[::-1], compression="lzf")
    write_table(file.create_group("var"), GENES, compression="lzf")
    obs = write_table(file.create_group("obs"), CELLS, compression="lzf")
    obs["type/codes"], obs["type/categories"] = TYPE_CODES, TYPES
    obs["day/values"], obs["day/mask"] = np.arange(12), TYPE_CODES < 0
    obs["treated"] = TYPE_CODES > 0

with h5py.File(FOLDER + "modalities.h5mu", "w") as file:
    file["mod/prot/X"] = np.ones((12, 80), "f4")
    write_sparse(file.create_group("mod/rna/X"), COUNTS)
    write_table(file.create_group("mod/rna/obs"), CELLS)
    write_table(file.create_group("mod/rna/var"), GENES)
    obs = write_table(file.create_group("obs"), CELLS)
    obs["type/codes"], obs["type/categories"] = TYPE_CODES, TYPES
    file["obsmap/rna"] = np.arange(1, 13, dtype="u4")

# The modality's name ends like AnnData's group `raw`, for which it must not be taken.
with h5py.File(FOLDER + "rna-raw.h5mu", "w") as file:
    write_sparse(file.create_group("mod/rna_raw/X"), COUNTS)
    write_table(file.create_group("mod/rna_raw/var"), GENES)
    obs = write_table(file.create_group("mod/rna_raw/obs"), CELLS)
    obs["type/codes"], obs["type/categories"] = TYPE_CODES, TYPES

with h5py.File(FOLDER + "anndata-0.7.h5ad", "w") as file:
    write_sparse(file.create_group("X"), COUNTS)
    obs = write_table(file.create_group("obs"), CELLS)
    obs["type"], obs["__categories/type"] = TYPE_CODES, TYPES
    var = write_table(file.create_group("var"), [f"ENSG{number:011}" for number in range(70)])
    var["gene_symbols"] = np.arange(70, dtype="i1")
    var["__categories/gene_symbols"] = np.array(GENES, TEXT)

with h5py.File(FOLDER + "anndata-0.6.h5ad", "w") as file:
    write_sparse(file.create_group("X"), COUNTS, marks=("h5sparse_format", "h5sparse_shape"))
    file["obs"] = np.array(list(zip(CELLS, TYPE_CODES)), [("index", "S6"), ("type", "i1")])
    file["var"] = np.array([(gene,) for gene in GENES], [("index", "S6")])
    file["uns/type_categories"] = np.array(["T", "B"], "S1")
