// The one translation unit. `make ptx` compiles it to kernels.ptx, which the engine embeds.

#include "affinities.cu"
#include "buffers.cu"
#include "dense.cu"
#include "edges.cu"
#include "latent.cu"
#include "layout.cu"
#include "likelihood.cu"
#include "neighbours.cu"
#include "normalise.cu"
#include "optimiser.cu"
#include "pooling.cu"
#include "tsne.cu"
