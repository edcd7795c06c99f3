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
    rows, cols, *values = np.fromfile(path)
    return np.ascontiguousarray(np.reshape(values, (int(rows), int(cols)), order="F"))


def write(path: Path, values: ArrayLike) -> None:
    matrix = np.atleast_2d(np.asarray(values, float))
    np.concatenate([matrix.shape, matrix.ravel(order="F")]).tofile(path)


if __name__ == "__main__":
    peer = {f.__name__: f for f in (open_tsne, product_peak, quality)}[sys.argv[1]]
    folder = Path(sys.argv[2])
    with threadpool_limits(THREADS):
        results = peer(**{path.stem: read(path) for path in folder.glob("*.in")})
    for name, values in results.items():
        write(folder / f"{name}.out", values)
