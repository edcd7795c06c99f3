"""The peers that are written in Python. Usage: peers.py FUNCTION FOLDER

Arguments are NAME.in files in the folder, and results NAME.out. Each holds doubles: the numbers of
rows and columns, then the values column by column.
"""

import sys
from pathlib import Path
from time import perf_counter

import numpy as np
from numpy.typing import ArrayLike, NDArray
from openTSNE import TSNE
from scipy.sparse import csr_matrix
from scipy.spatial.distance import pdist
from scipy.stats import spearmanr
from sklearn.manifold import trustworthiness
from sklearn.model_selection import LeaveOneOut, cross_val_score
from sklearn.neighbors import KNeighborsClassifier
from threadpoolctl import threadpool_limits

THREADS = 2


def open_tsne(train: NDArray, test: NDArray) -> dict[str, ArrayLike]:
    start = perf_counter()
    fitted = TSNE(n_jobs=THREADS, random_state=1).fit(train)
    middle = perf_counter()
    placed = fitted.transform(test)
    return dict(train=fitted, test=placed, fit=middle - start, project=perf_counter() - middle)


def scanpy_pipeline(counts: NDArray, genes: NDArray, ends: NDArray) -> dict[str, ArrayLike]:
    """The seconds from a sparse matrix's three arrays to a UMAP."""
    import scanpy as sc  # Importing it takes seconds, which the other peers are spared.

    arrays = counts.ravel().astype(np.float32), genes.ravel().astype(int), ends.ravel().astype(int)
    matrix = csr_matrix(arrays)
    sc.settings.n_jobs = THREADS

    def run(matrix: csr_matrix) -> float:
        data = sc.AnnData(matrix.copy())
        start = perf_counter()
        sc.pp.normalize_total(data, target_sum=1e4)
        sc.pp.log1p(data)
        sc.pp.highly_variable_genes(data, n_top_genes=2000, subset=True)
        sc.pp.scale(data, max_value=10)
        sc.pp.pca(data, n_comps=20)
        sc.pp.neighbors(data)
        sc.tl.umap(data)
        return perf_counter() - start

    # From 8,192 cells on it searches by other code, which has to be compiled too.
    run(matrix[:10000])
    return dict(s=run(matrix))


def product_peak() -> dict[str, ArrayLike]:
    """The best GFLOP/s of OpenBLAS on large single-precision matrices."""
    side = 2048
    matrix = np.ones((side, side), np.float32)

    def rate() -> float:
        start = perf_counter()
        matrix @ matrix
        return 2e-9 * side**3 / (perf_counter() - start)

    return dict(gflops=max(rate() for _ in range(20)))


def quality(x: NDArray, embedding: NDArray, labels: NDArray) -> dict[str, ArrayLike]:
    nearest = KNeighborsClassifier(1)
    return dict(
        knn_accuracy=cross_val_score(nearest, embedding, labels.ravel(), cv=LeaveOneOut()).mean(),
        trustworthiness=trustworthiness(x, embedding, n_neighbors=12),
        continuity=trustworthiness(embedding, x, n_neighbors=12),
        shepard=spearmanr(pdist(x), pdist(embedding))[0],
    )


def read(path: Path) -> NDArray:
    values = np.fromfile(path)
    return np.ascontiguousarray(np.reshape(values[2:], values[:2].astype(int), order="F"))


def write(path: Path, values: ArrayLike) -> None:
    matrix = np.atleast_2d(np.asarray(values, float))
    np.concatenate([matrix.shape, matrix.ravel(order="F")]).tofile(path)


if __name__ == "__main__":
    peer = {f.__name__: f for f in (open_tsne, scanpy_pipeline, product_peak, quality)}[
        sys.argv[1]
    ]
    folder = Path(sys.argv[2])
    with threadpool_limits(THREADS):
        results = peer(**{path.stem: read(path) for path in folder.glob("*.in")})
    for name, values in results.items():
        write(folder / f"{name}.out", values)
